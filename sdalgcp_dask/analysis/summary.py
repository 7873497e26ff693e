"""The text summary of a fit."""

import html
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core import limits
from sdalgcp_dask.errors import first_few, number
from sdalgcp_dask.formula.coding import Coding
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.spec.components import FIELD, NU, PARAMETERS, PHI
from sdalgcp_dask.spec.priors import Priors
from sdalgcp_dask.stages.layers.kriging import KRIGING_PARAMETERS, Kriged

RESTRICTED = (
    "Restricted spatial regression: the coefficients include the part of the field that the terms can explain, "
    "and their standard errors are a lower bound."
)
_POISSON = 1e7  # a theta at its bound
_HEADINGS = ["estimate", "std. error", "2.5%", "97.5%"]
_MOST_ROWS = 8  # of one term


class Summary(str):
    """Text that shows as it is in a console or a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def parameter_table(fit: FitData) -> pd.DataFrame:
    columns = {name: fit.table[name].copy() for name in ("estimate", "se", "lower", "upper")}
    return pd.DataFrame(columns, index=list(fit.table["parameter"]))


def parameter_units(fit: FitData) -> dict[str, str]:
    dates = str(fit.facts["time_type"]).startswith("datetime")
    units = {"distance": fit.space.unit, "time": "days" if dates else "time units"}
    return {name: units[parameter.unit] for name, parameter in PARAMETERS.items() if parameter.unit in units}


def ratio_name(fit: FitData) -> str:
    return f"{fit.study.family.link.measure} ratio"


def model_facts(fit: FitData) -> dict[str, str]:
    """Labelled lines about the data, the model and the fit."""
    study = fit.study
    facts = fit.facts
    spec = study.spec
    regions = len(fit.versions)
    times = fit.n_times
    low, high = study.data.strata.low, study.data.strata.high
    missing = np.isnan(low) if fit.in_force is None else np.isnan(low) & fit.in_force[..., None]
    data = f"{regions:,} regions" + (f" at {times:,} times" if fit.times is not None else "")
    known = fit.hiding or study.data
    data += f", {'at least ' * bool((known.low < known.high).any())}{np.nansum(known.low):,.0f} cases"
    for label, count in (("suppressed", (low < high).sum()), ("missing", missing.sum())):
        data += f", {count:,} counts {label}" if count else ""
    if study.events is not None:
        data = f"{np.nansum(low):,.0f} events in {regions:,} cells"
    lines = {"Formula": facts["formula"], "Data": data}
    if (words := study.family.summary) is not None:
        lines["Family"] = words.format(trials=spec.trials)
    if spec.strata:
        lines["Strata"] = f"{low.shape[2]:,}, by {first_few(spec.strata)}; their rates are in fit.baselines"
    if spec.vary_by:
        lines["Maps"] = f"one for each {spec.vary_by}" + ", changing smoothly" * bool(study.levels.ages)
        lines["Maps"] += f" over {len(study.levels)} wider bands" * bool(study.levels.members)
    if study.partners:
        others = first_few((each.outcome for each in study.partners), limits.OUTCOMES)
        lines["Outcome"] = f"{study.outcome}, fitted together with {others}"
    field = "none"
    engine = "none needed"
    if spec.spatial:
        how = {type(None): "estimated", float: "fixed"}.get(type(spec.phi), "profiled on a grid")
        field = f"Matern, kappa {spec.kappa:g}, phi {how}" + (f", kappa_t {spec.kappa_t:g}" if times > 1 else "")
        field += ", with its variance inside regions" if spec.lift else ""
        field += ", weighted by the covariates" if facts["tilt"] else ""
        field += ", weighted by population" if study.terms and study.terms.covariates.sources.population else ""
        engine = replace(study.engine_size, neighbours=facts["neighbours"]).words
        engine += f"; about {study.points_per_region} points a region"
    state = "converged" if facts["converged"] else "NOT CONVERGED"
    loglik = f"{facts['loglik']:,.2f}"
    if error := facts["loglik_se"]:
        loglik += f" (standard error {error:.2g}, from {'the modes' if study.is_joint else 'probes'})"
    return lines | {
        "Field": "; with ".join([field, *(each.words for each in reversed(spec.components) if each is not FIELD)]),
        "Engine": engine,
        "Fit": f"log-likelihood {loglik}, AIC {fit.aic:,.2f}, {state}",
    }


def kriging_line(kriged: Kriged, unit: str) -> str:
    record = kriged.stage.shared()
    values = ", ".join(
        f"{name} {number(value)}{f' {unit}' if name == PHI else ''}"
        for name, value in zip(KRIGING_PARAMETERS, record["estimate"], strict=True)
    )
    return f"kriged from {kriged.points.count:,} {record.attrs['support']}: {values}"


def _priors_line(fit: FitData, priors: Priors) -> str:
    units = parameter_units(fit)
    unlikely = [f"an SD above {number(priors.sigma)}"]
    unlikely += [f"one above {number(sd)} for {name}" for name, sd in priors.sd.items()]
    ranges = {name: value for name, value in ((PHI, priors.phi), (NU, priors.nu)) if value is not None}
    unlikely += [f"{name} below {number(value)} {units[name]}" for name, value in ranges.items()]
    return (
        "The estimates are posterior medians, with penalised-complexity priors that give a chance of "
        f"{priors.probability:g} to {', and to '.join(unlikely)}."
    )


def remarks(fit: FitData) -> list[str]:
    study = fit.study
    lines = []
    for name, kriged in (study.terms.covariates.sources.kriged if study.terms else {}).items():
        how = "Berkson correction" if study.spec.berkson else "plug-in, no Berkson correction"
        lines.append(f"{name} is {kriging_line(kriged, fit.space.unit)} ({how}).")
    if study.spec.priors is not None:
        lines.append(_priors_line(fit, study.spec.priors))
    estimates = parameter_table(fit)["estimate"].iloc[len(study.design.names) :]
    for name in estimates.index[estimates == 0]:
        lines.append(f"{name} is at zero, and has no standard error: the data show no need for that part of the model.")
    if study.family.dispersion_power < 0 and estimates[label := study.family.dispersion_label] > _POISSON:
        lines.append(
            f"{label} is at its upper bound, and has no standard error: the counts vary as Poisson ones would."
        )
    if (excess := fit.facts["intercept_excess"]) > parameter_table(fit)["se"].get("Intercept", np.inf):
        lines.append(
            f"The intercept lies about {excess:.2g} above the point-level one, because the field is averaged over each "
            "region before the exponential. Slopes and risks are not affected. The default model has no such gap."
        )
    if _folded_terms(study.design):
        lines.append(
            "A term of many coefficients has one line, with their joint test unless they are penalised. "
            f"fit.params lists them, and fit.effect(variable) gives {ratio_name(fit)}s."
        )
    if fit.facts.get("reused"):
        lines.append("This fit was reused from the store, which held it for the same inputs and settings.")
    return lines + [RESTRICTED] * (study.spec.confounding == "restricted")


def _folded_terms(design: Design) -> dict[str, list[int]]:
    """The terms that are penalised or have many columns, each with a label and its columns."""
    terms = defaultdict(list)
    for j, column in enumerate(design.products):
        terms[tuple(index for index, _ in column)].append(j)
    penalised = set(design.penalised.tolist())
    folded = {}
    for indices, columns in terms.items():
        if len(columns) > _MOST_ROWS or penalised.intersection(columns):
            codings = [design.codings[index] for index in indices]
            unit = "levels" if codings[-1].kind == "group" else "columns"
            label = codings[0].label if unit == "levels" else ":".join(coding.label for coding in codings)
            folded[f"{label} ({len(columns)} {unit})"] = columns
    return folded


def _has_units(coding: Coding) -> bool:
    """Whether one unit of its columns means something, as that of a spline does not."""
    is_by_lag = coding.kind == "lags" and coding.parts[0].startswith("lag")
    return coding.kind in ("plain", "C") or is_by_lag


def _columns_with_units(design: Design) -> list[str]:
    """A factor that interacts with a spline has none, since its own coefficient holds where the spline is zero."""
    factors = [{index for index, _ in column} for column in design.products]
    curved = {index for index, coding in enumerate(design.codings) if not _has_units(coding)}
    curved = curved.union(*(own for own in factors if own & curved))
    return [name for name, own in zip(design.names, factors, strict=True) if own and not own & curved]


def _ratio_text(row: pd.Series) -> str:
    with np.errstate(over="ignore"):
        ratio, lower, upper = map(number, np.exp(row[["estimate", "lower", "upper"]]))
    return f"{ratio} ({lower} to {upper})"


def _p_text(p: float) -> str:
    if p > 0.99:
        return ">0.99"
    return "<1e-16" if p <= 1e-16 else f"{p:.2g}".replace("nan", "-")


def _joint_p(fit: FitData, columns: list[int]) -> float:
    """Wald's test that all these coefficients are zero."""
    errors = fit.record["se"][columns]
    correlation = fit.record["covariance"][np.ix_(columns, columns)] / errors / errors[:, None]
    if not np.isfinite(correlation).all():
        return np.nan
    z = fit.record["estimate"][columns] / errors
    return float(chdtrc(len(columns), z @ np.linalg.lstsq(correlation, z, rcond=None)[0]))


def formatted_parameters(fit: FitData) -> pd.DataFrame:
    table = parameter_table(fit)
    design = fit.study.design
    size = len(design.names)
    units = parameter_units(fit)
    z = (table["estimate"] / table["se"]).to_numpy()[:size]
    shown = table.map(number).set_axis(_HEADINGS, axis=1)
    blank = [""] * (len(table) - size)
    shown["z"] = [f"{value:.2f}" for value in z] + blank
    shown["P(>|z|)"] = [_p_text(p) for p in 2 * ndtr(-np.abs(z))] + blank
    ratios = {name: _ratio_text(table.loc[name]) for name in _columns_with_units(design)}
    shown[ratio_name(fit)] = [ratios.get(name, "") for name in shown.index]
    for label, columns in _folded_terms(design).items():
        first, *others = (design.names[j] for j in columns)
        shown.loc[first] = ""
        if not np.isin(columns, design.penalised).any():
            shown.loc[first, "P(>|z|)"] = _p_text(_joint_p(fit, columns))
        shown = shown.drop(index=others).rename(index={first: label})
    if not shown[ratio_name(fit)].astype(bool).any():
        shown = shown.drop(columns=ratio_name(fit))
    return shown.rename(index={name: f"{name} ({unit})" for name, unit in units.items()})


def _of_outcomes(fit: FitData) -> Summary:
    """What they share, then each one's own rows, and last their correlations."""
    facts = model_facts(fit.parts[0])
    lines = [f"{label + ':':<9}{text}" for label, text in facts.items() if label not in ("Data", "Outcome", "Strata")]
    for label, part in fit.outcomes.items():
        own = model_facts(part)
        strata = f"; strata: {own['Strata']}" if "Strata" in own else ""
        lines += ["", f"{label}: {own['Data']}{strata}", _as_text(formatted_parameters(part))]
    table = parameter_table(fit).drop(
        index=[name for part in fit.parts for name in fit.table["parameter"][part.facts["rows"]]]
    )
    lines += ["", _as_text(table.map(number).set_axis(_HEADINGS, axis=1)), ""]
    notes = dict.fromkeys(line for part in fit.parts for line in remarks(part))
    return Summary("\n".join([*lines, *notes, *(f"Warning: {message}" for message in fit.warnings)]))


def _as_text(table: pd.DataFrame) -> str:
    return "\n".join(line.rstrip() for line in table.to_string(col_space=10).splitlines())


def summarise(fit: FitData) -> Summary:
    if fit.outcomes:
        return _of_outcomes(fit)
    head = [f"{label + ':':<9}{text}" for label, text in model_facts(fit).items()]
    notes = [*remarks(fit), *(f"Warning: {message}" for message in fit.warnings)]
    table = _as_text(formatted_parameters(fit))
    return Summary("\n".join([*head, "", table, *([""] if notes else []), *notes]))
