"""The exposures that the offset gives, checked against the counts."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.special import logsumexp, xlogy

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.formula.expressions import evaluate, names_in, walk
from sdalgcp_dask.formula.factors import Factor
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.strata import label_text
from sdalgcp_dask.inputs.tables import Table
from sdalgcp_dask.inputs.time_parts import words_of

_SAME_TOTAL = 0.1  # Expected counts add up to about the observed ones.
_FEWEST_RATES = 10
_FAR_WORSE = 1.5  # a ratio of deviances
_DECISIVE = 10  # a difference of deviances, in units of the dispersion
_FEW = 6  # The logarithms of most populations are larger.
_LOGARITHM = re.compile(r"(?:logs?|ln)(?:e|exp\w*|pop\w*|off\w*|p[ty]\w*|n)?|l(?:e|p|pop\w*)")


def with_exposure(data: ModelData, notes: Notes) -> tuple[ModelData, Floats]:
    """The log exposures, and the data without the counts that zero exposure makes void.

    With strata, the exposures are (n, T, S).
    """
    cells, log_exposure = _with_exposure(data.by_stratum(), notes)
    data = data.with_counts(cells.low, cells.high)
    if (strata := data.strata) is None or (seen := ~np.all(np.isnan(strata.low), axis=(0, 1))).all():
        return data, log_exposure
    if (peopled := ~seen & np.any(log_exposure > -np.inf, axis=(0, 1))).any():
        notes.add(
            f"{peopled.sum():,} strata have no count anywhere, so their rates cannot be estimated, and all results "
            f"leave them out: {first_few(map(label_text, compress(strata.labels, peopled)))}."
        )
    return replace(data, strata=strata.take(seen)), log_exposure[..., seen]


def _with_exposure(data: ModelData, notes: Notes) -> tuple[ModelData, Floats]:
    formula = data.formula
    log_exposure = np.broadcast_to(formula.offset(data.columns), data.low.shape).astype(float)
    seen = ~np.isnan(data.low)
    zero = log_exposure == -np.inf
    given = ~np.any([np.isnan(data.columns[name]) for name in formula.offset_variables], axis=0)
    if (wrong := given & ~(log_exposure < 700)).any():
        raise InputError(
            f"The exposure in {formula.offset_label} is negative, infinite or too large in {wrong.sum():,} rows: "
            f"{data.named(wrong)}. An offset is the log of the exposure, as in {_with_log(formula.offsets[0])}."
        )
    if (wrong := zero & (data.low > 0)).any():
        raise InputError(
            f"{wrong.sum():,} rows have cases but zero exposure in {formula.offset_label}: {data.named(wrong)}."
        )
    if (void := zero & seen).any():
        notes.add(f"{void.sum():,} rows have zero exposure and no cases, and count as missing: {data.named(void)}.")
    if (missing := data.has_row & ~seen).any():
        notes.add(f"{missing.sum():,} counts are missing, and are predicted but not fitted: {data.named(missing)}.")
    data = replace(data, low=np.where(zero, np.nan, data.low), high=np.where(zero, np.nan, data.high))
    require_cases(data)
    for offset in formula.offsets:
        _require_logarithm(offset, data, log_exposure)
    return data, log_exposure


def _functions_of(offset: Factor) -> set[str]:
    return {node[0] for node in walk(offset.tree)}


def _with_log(offset: Factor) -> str:
    if _functions_of(offset) & {"log", "log1p", "log2", "log10"}:
        return "offset(log(pop))"
    return f"offset(log{offset.label.removeprefix('offset')})"


def _require_logarithm(offset: Factor, data: ModelData, log_exposure: Floats) -> None:
    """A column may hold a logarithm already, so the counts decide which reading is the likely one."""
    functions = _functions_of(offset)
    if offset.tree[0] in ("log2", "log10"):
        raise InputError(f"{offset.label} is not a natural logarithm, so rates would not be per person. Write log().")
    if offset.tree[0] == "log" and offset.tree[1][0] in ("log", "log2", "log10"):
        raise InputError(f"{offset.label} takes a logarithm twice, so rates would not be per person. Take it once.")
    if functions & {"log", "log1p", "log2", "log10"} or "name" not in functions:
        return
    seen = ~np.isnan(data.low) & np.isfinite(log_exposure)
    values = np.broadcast_to(evaluate(offset.tree, data.columns), seen.shape)[seen]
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


def doubt_logarithms(data: ModelData, homes: Mapping[str, Table]) -> None:
    """A column of logarithms may be logged again, or be to base 10. ``homes`` holds the table of each variable."""
    cells = data.by_stratum()
    exposure = cells.exposure()
    seen = (cells.low >= 0) & (exposure > 0) & np.isfinite(exposure)
    counts = cells.low[seen]
    for offset in data.formula.offsets if counts.any() else ():
        is_logged = offset.tree[0] == "log"
        kind, name, *_ = offset.tree[1] if is_logged else offset.tree
        if kind != "name" or name not in homes:
            continue
        values = cells.columns[name][seen]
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


def doubt_rates(data: ModelData, table: Table) -> None:
    """Fractional counts may be estimates or means. If they do not grow with the exposure, they are rates."""
    cells = data.by_stratum()
    if np.count_nonzero(cells.low % 1 > 0) < max(np.count_nonzero(cells.low > 0) / 2, _FEWEST_RATES):
        return
    exposure = cells.exposure()
    seen = (cells.low >= 0) & (exposure > 0) & np.isfinite(exposure)
    counts = cells.low[seen]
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
