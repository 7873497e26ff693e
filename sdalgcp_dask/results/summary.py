"""The text summary of a fit."""

import html

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sdalgcp_dask.covariance.parameters import PARAMETERS, PHI
from sdalgcp_dask.errors import number
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.stages.monitor_models import KRIGING_PARAMETERS, Kriged

RESTRICTED = (
    "Restricted spatial regression: the coefficients include the part of the field that the terms can explain, "
    "and their standard errors are a lower bound."
)


class Summary(str):
    """Text that shows as it is in a console or a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def parameter_table(fit: FitData) -> pd.DataFrame:
    columns = {name: fit.record[name].copy() for name in ("estimate", "se", "lower", "upper")}
    return pd.DataFrame(columns, index=list(fit.record["parameter"]))


def parameter_units(fit: FitData) -> dict[str, str]:
    dates = str(fit.facts["time_type"]).startswith("datetime")
    units = {"distance": fit.space.unit, "time": "days" if dates else "time units"}
    return {name: units[parameter.unit] for name, parameter in PARAMETERS.items() if parameter.unit in units}


def model_facts(fit: FitData) -> dict[str, str]:
    """Labelled lines about the data, the model and the fit."""
    study = fit.study
    facts = fit.facts
    counts = fit.study.counts()
    options = study.options
    regions = len(fit.versions)
    times = counts.low.shape[1]
    missing = ~counts.seen if fit.in_force is None else ~counts.seen & fit.in_force
    data = f"{regions:,} regions" + (f" at {times:,} times" if fit.times is not None else "")
    data += f", {np.nansum(counts.low[counts.low == counts.high]):,.0f} cases"
    for label, count in (("suppressed", (counts.low < counts.high).sum()), ("missing", missing.sum())):
        data += f", {count:,} counts {label}" if count else ""
    if study.events is not None:
        data = f"{np.nansum(counts.low):,.0f} events in {regions:,} cells"
    field = "none"
    engine = "none needed"
    if options.spatial:
        how = {type(None): "estimated", float: "fixed"}.get(type(options.phi), "profiled on a grid")
        field = f"Matern, kappa {options.kappa:g}, phi {how}" + (f", kappa_t {options.kappa_t:g}" if times > 1 else "")
        field += ", fully tilted" if options.tilt_spatial else ""
        field += ", weighted by population" if study.terms and study.terms.covariates.sources.population else ""
        field += "; with a persistent field" if options.persistent else ""
        engine = "dense" if facts["neighbours"] is None else f"sparse, {facts['neighbours']} neighbours"
        engine += ", for long series" if study.engine_size.is_long_series else ""
        engine += f"; about {study.points_per_region} points a region"
    state = "converged" if facts["converged"] else "NOT CONVERGED"
    loglik = f"{facts['loglik']:,.2f}"
    if error := facts.get("loglik_se", 0.0):
        loglik += f" (standard error {error:.2g}, from probes)"
    return {
        "Formula": facts["formula"],
        "Data": data,
        "Field": field + ("; with a nugget" if options.nugget else ""),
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


def remarks(fit: FitData) -> list[str]:
    study = fit.study
    lines = []
    for name, kriged in (study.terms.covariates.sources.kriged if study.terms else {}).items():
        how = "Berkson correction" if study.options.berkson else "plug-in, no Berkson correction"
        lines.append(f"{name} is {kriging_line(kriged, fit.space.unit)} ({how}).")
    if fit.facts.get("reused"):
        lines.append("This fit was reused from the store, which held it for the same inputs and settings.")
    return lines + [RESTRICTED] * (study.options.confounding == "restricted")


def formatted_parameters(fit: FitData) -> pd.DataFrame:
    table = parameter_table(fit)
    size = len(fit.study.design.names)
    units = parameter_units(fit)
    z = (table["estimate"] / table["se"]).to_numpy()[:size]
    shown = table.map(number).set_axis(["estimate", "std. error", "2.5%", "97.5%"], axis=1)
    blank = [""] * (len(table) - size)
    shown["z"] = [f"{value:.2f}" for value in z] + blank
    shown["P(>|z|)"] = [f"{p:.2g}" if p > 1e-16 else "<1e-16" for p in 2 * ndtr(-np.abs(z))] + blank
    return shown.rename(index={name: f"{name} ({unit})" for name, unit in units.items()})


def summarise(fit: FitData) -> Summary:
    head = [f"{label + ':':<9}{text}" for label, text in model_facts(fit).items()]
    notes = [*remarks(fit), *(f"Warning: {message}" for message in fit.warnings)]
    table = "\n".join(line.rstrip() for line in formatted_parameters(fit).to_string(col_space=10).splitlines())
    return Summary("\n".join([*head, "", table, *([""] if notes else []), *notes]))
