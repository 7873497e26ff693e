"""The exposures that the offset or a binomial's trials give, checked against the counts."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, xlogy

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.formula.expressions import evaluate, names_in, walk
from sdalgcp_dask.formula.factors import Factor
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.tables.table import Table
from sdalgcp_dask.inputs.times.parts import words_of

_SAME_TOTAL = 0.1  # Expected counts add up to about the observed ones.
_FEWEST_RATES = 10
_FAR_WORSE = 1.5  # a ratio of deviances
_DECISIVE = 10  # a difference of deviances, in units of the dispersion
_FEW = 6  # The logarithms of most populations are larger.
_LOGARITHM = re.compile(r"(?:logs?|ln)(?:e|exp\w*|pop\w*|off\w*|p[ty]\w*|n)?|l(?:e|p|pop\w*)")
_EXPECTED = re.compile(r"e|exp|expected\w*", re.IGNORECASE)
_MANY_PEOPLE = 50
_ROUNDING = 1e-6
_USE_POISSON = 'For a rare outcome, family="poisson" with an offset is nearly the same model.'


def with_exposure(data: ModelData, notes: Notes) -> tuple[ModelData, Floats]:
    """The data without the counts that zero exposure makes void, and the log exposures (n, T, S)."""
    formula = data.formula
    columns = data.cell_columns
    log_exposure = np.broadcast_to(formula.offset(columns), data.low.shape).astype(float)
    zero = log_exposure == -np.inf
    given = ~np.any([np.isnan(columns[name]) for name in formula.offset_variables], axis=0)
    if (wrong := given & ~(log_exposure < 700)).any():
        raise InputError(
            f"The exposure in {formula.offset_label} is negative, infinite or too large in {wrong.sum():,} rows: "
            f"{data.named(wrong)}. An offset is the log of the exposure, as in {_with_log(formula.offsets[0])}."
        )
    if (wrong := zero & (data.low > 0)).any():
        raise InputError(
            f"{wrong.sum():,} rows have cases but zero exposure in {formula.offset_label}: {data.named(wrong)}. "
            "If a mid-year population missed the few people at risk, merge the oldest ages, or give each such row half "
            "a person-year, as in offset(log(maximum(pop, 0.5)))."
        )
    if (void := zero & data.seen).any():
        notes.add(f"{void.sum():,} rows have zero exposure and no cases, and count as missing: {data.named(void)}.")
    if (missing := data.has_row & ~data.seen).any():
        notes.add(f"{missing.sum():,} counts are missing, and are predicted but not fitted: {data.named(missing)}.")
    data = data.without_counts(zero)
    require_cases(data)
    for offset in formula.offsets:
        _require_logarithm(offset, data, log_exposure)
    if (counted := np.ravel(data.seen.any(axis=(0, 1)))).all():
        return data, log_exposure
    if (peopled := ~counted & np.any(log_exposure > -np.inf, axis=(0, 1))).any():
        notes.add(
            f"{peopled.sum():,} strata have no count anywhere, so their rates cannot be estimated, and all results "
            f"leave them out: {data.strata.named(peopled)}."
        )
    return data.take_strata(counted), log_exposure[..., counted]


def _has_log(offset: Factor) -> bool:
    return any(node[0] in ("log", "log1p", "log2", "log10") for node in walk(offset.tree))


def _with_log(offset: Factor) -> str:
    return "offset(log(pop))" if _has_log(offset) else f"offset(log{offset.label.removeprefix('offset')})"


def _require_logarithm(offset: Factor, data: ModelData, log_exposure: Floats) -> None:
    """A column may hold a logarithm already, so the counts decide which reading is the likely one."""
    if offset.tree[0] in ("log2", "log10"):
        raise InputError(f"{offset.label} is not a natural logarithm, so rates would not be per person. Write log().")
    if offset.tree[0] == "log" and offset.tree[1][0] in ("log", "log2", "log10"):
        raise InputError(f"{offset.label} takes a logarithm twice, so rates would not be per person. Take it once.")
    if _has_log(offset) or not names_in(offset.tree):
        return
    seen = data.seen & np.isfinite(log_exposure)
    values = np.broadcast_to(evaluate(offset.tree, data.cell_columns), seen.shape)[seen]
    counts = (data.low[seen] + data.high[seen]) / 2
    if (values < 0).any() or (counts[values == 0] > 0).any() or not values.any():
        return
    with np.errstate(divide="ignore"):
        as_exposure = _deviance(counts, log_exposure[seen] - values + np.log(values))
    as_given = _deviance(counts, log_exposure[seen])
    adds_up = abs(values.sum() / counts.sum() - 1) < _SAME_TOTAL
    # Few cases cannot tell the readings apart. But logarithms this small are of expected counts, which would add up.
    is_small = np.median(values) < _FEW and abs(logsumexp(values) - np.log(counts.sum())) > np.log(1.5)
    is_unlikely = (adds_up or is_small) and not any(map(_names_logarithm, names_in(offset.tree)))
    is_supported = _is_decisive(as_given, as_exposure, len(counts))
    if _is_far_better(as_exposure, as_given, len(counts)) or (is_unlikely and not is_supported):
        raise InputError(
            f"{offset.label} takes the log of the exposure, but its values, from {values.min():.4g} to "
            f"{values.max():.4g}, look more like the exposure itself. If they are that, write "
            f"{_with_log(offset)}. If they are logarithms, write offset(log(exp{offset.label.removeprefix('offset')}))."
        )


def _names_logarithm(name: str) -> bool:
    return any(map(_LOGARITHM.fullmatch, words_of(name)))


def _is_decisive(better: float, worse: float, rows: int) -> bool:
    return worse - better > _DECISIVE * max(better / rows, 1)


def _is_far_better(better: float, worse: float, rows: int) -> bool:
    """Covariates may explain a difference that is only decisive."""
    return worse > _FAR_WORSE * better and _is_decisive(better, worse, rows)


def exposed_counts(data: ModelData) -> tuple[Floats, Bools]:
    """The exposures, and which counts are seen and have one."""
    exposure = data.exposure()
    return exposure, data.seen & (exposure > 0) & np.isfinite(exposure)


def doubt_logarithms(data: ModelData, homes: Mapping[str, Table]) -> None:
    """A column of logarithms may be logged again, or be to base 10. ``homes`` holds the table of each variable."""
    exposure, seen = exposed_counts(data)
    counts = data.low[seen]
    for offset in data.formula.offsets if counts.any() else ():
        is_logged = offset.tree[0] == "log"
        kind, name, *_ = offset.tree[1] if is_logged else offset.tree
        if kind != "name" or name not in homes:
            continue
        values = data.cell_columns[name][seen]
        if is_logged:
            # The logarithms of 20 to 500 million people.
            is_named, (least, most) = _names_logarithm(name), (3.0, 20.0)
            change, fault = values - np.log(values), f"logarithms already. If so, write offset({name})"
        else:
            is_named, (least, most) = "log10" in name.lower(), (1.3, 8.7)
            change, fault = values * (np.log(10) - 1), f"logarithms to base 10. If so, write offset(log(10**{name}))"
        as_given, as_other = (_deviance(counts, np.log(exposure[seen]) + each) for each in (0, change))
        is_better = _is_far_better(as_other, as_given, len(counts))
        # Expected counts, with or without their logarithm, are what they seem.
        adds_up = any(abs(each.sum() / counts.sum() - 1) < _SAME_TOTAL for each in (values, exposure[seen]))
        if values.max() < most and (is_named or (is_better and least < values.min() and not adds_up)):
            homes[name].doubt(name, f"In {offset.label}, the values of {name!r} seem to be {fault}.")


def doubt_expected_counts(data: ModelData, homes: Mapping[str, Table]) -> None:
    """Expected counts allow for the people already, so an offset that has both counts them twice."""
    exposure, seen = exposed_counts(data)
    counts, names = data.low[seen], data.formula.offset_variables
    for name in [name for name in names if name in homes] if len(names) > 1 and counts.any() else ():
        values = data.cell_columns[name][seen]
        if values.min() <= 0 or not 0.5 < values.sum() / counts.sum() < 2:
            continue
        alone, as_given = (_deviance(counts, np.log(each)) for each in (values, exposure[seen]))
        is_expected = _EXPECTED.fullmatch(name) or _is_far_better(alone, as_given, len(counts))
        if is_expected and np.median(exposure[seen] / values) > _MANY_PEOPLE:
            homes[name].doubt(
                name,
                f"In {data.formula.offset_label}, {name!r} seems to hold expected counts, which allow for the people "
                f"already. If so, write offset(log({name})) alone.",
            )


def doubt_rates(data: ModelData, table: Table) -> None:
    """Fractional counts may be estimates or means. If they do not grow with the exposure, they are rates."""
    if np.count_nonzero(data.low % 1 > 0) < max(np.count_nonzero(data.low > 0) / 2, _FEWEST_RATES):
        return
    exposure, seen = exposed_counts(data)
    counts = data.low[seen]
    if counts.any() and _deviance(counts, np.log(exposure[seen])) > _FAR_WORSE * _deviance(counts, 0 * counts):
        response = str(data.formula.response)
        table.doubt(
            response,
            f"The counts {response!r} in {table.what} are fractional, and do not grow with the exposure in "
            f"{data.formula.offset_label}. If they are rates, give the numbers of cases.",
        )


def _deviance(counts: Floats, log_exposure: Floats) -> float:
    """Of one Poisson rate for all rows."""
    log_means = log_exposure - logsumexp(log_exposure) + np.log(counts.sum())
    some = counts > 0
    return float(2 * (xlogy(counts, counts).sum() - counts[some] @ log_means[some]))


def require_cases(data: ModelData) -> None:
    if not (data.low > 0).any():
        fault = "missing" if np.isnan(data.low).all() else "zero, or may be"
        raise InputError(f"The counts {data.formula.response!r} are all {fault}: there is no rate to estimate.")


def trials_as_offset(formula: Formula, trials: str) -> Formula:
    """The trials are read and stored as the exposure."""
    return replace(formula, offsets=(Factor(f"trials={trials!r}", "offset", ("log", ("name", trials))),))


def with_trials(formula: Formula, trials: str, layers: Mapping[str, str]) -> Formula:
    """``layers`` says what each raster, kriged covariate or population raster is."""
    if formula.offsets:
        raise InputError(f"A binomial's exposure is its trials, so it takes no offset. Remove {formula.offset_label}.")
    if trials == formula.response:
        raise InputError(f"{trials!r} cannot be both the counts and the trials.")
    for name, origin in layers.items():
        if name in (*formula.variables, trials) or name == "population":
            raise InputError(
                f"A binomial fit cannot use {name!r}, which is {origin}: intensities add up inside a region, but log "
                f"odds do not. Give it as a column, with one value for each region. {_USE_POISSON}"
            )
    return trials_as_offset(formula, trials)


def within_trials(data: ModelData, name: str, notes: Notes) -> ModelData:
    """With each suppressed count's interval ending at its trials."""
    trials = data.cell_columns[name]
    response = data.formula.response
    with np.errstate(invalid="ignore"):
        uneven = (trials < 0) | np.isinf(trials) | (np.abs(trials - np.round(trials)) > _ROUNDING)
    for wrong, fault in (
        (uneven, f"The trials {name!r} must be whole numbers from 0, but are not"),
        (data.low % 1 > 0, f"A binomial needs whole counts, not proportions, but {response!r} is fractional"),
        (data.low > np.round(trials), f"There are more cases ({response!r}) than trials ({name!r})"),
    ):
        if wrong.any():
            raise InputError(f"{fault} in {wrong.sum():,} rows: {data.named(wrong)}.")
    high = np.minimum(data.high, np.round(trials))
    if (high > 0).any() and not (data.low < np.round(trials)).any():
        raise InputError(f"Every one of the trials {name!r} is a case: there are no odds to estimate.")
    certain = np.ravel((data.low > 0).any(axis=(0, 1)) & ~(high < np.round(trials)).any(axis=(0, 1)))
    if data.strata.names and certain.any():
        notes.add(
            f"Every trial is a case, or may be, in {certain.sum():,} strata: {data.strata.named(certain)}. Their odds "
            "are infinite, so the Intercept and fit.baselines mean nothing. Leave them out to compare the other strata."
        )
    return replace(data, high=high)
