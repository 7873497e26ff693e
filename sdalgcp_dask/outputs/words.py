"""What the report and the atlas both say, for readers who are not statisticians."""

import calendar
import re
from collections.abc import Sequence
from numbers import Real

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.references import ReferenceChoice
from sdalgcp_dask.core.arrays import Bools
from sdalgcp_dask.inputs.tables.spellings import spelling_of
from sdalgcp_dask.inputs.times.reading import time_label

_STEP_DAYS = {"day": (1, 1), "week": (7, 7), "month": (28, 31), "year": (365, 366)}


def default_title(fit: FitData) -> str:
    """One of many fits is named by its value, since its name in the store is a code."""
    if chosen := fit.arguments.get("each"):
        return f"Disease map: {', '.join(map(spelling_of, chosen.values()))}"
    return "Disease map" if fit.name == "default" else f"Disease map: {fit.name}"


def hiding_words(fits: Sequence[FitData]) -> str:
    """What was done to protect a page's fits, if anything."""
    hidings = [fit.hiding for fit in fits if fit.hiding]
    if not hidings:
        return ""
    words = (
        f"To protect privacy, any count of 1 to {hidings[0].top} is given only as that range, and every figure here "
        "comes from a model that saw no more of it."
    )
    if any(fit.study.spec.strata for fit in fits) or any(hiding.is_tied for hiding in hidings):
        words += " A total that includes such a count is a range too."
    return words


def verdicts(predicted: xr.Dataset) -> xr.DataArray:
    """1 where the whole 95% interval of the relative risk is above 1, -1 where it is below, 0 or else NaN."""
    lower = predicted["relative_risk_lower"]
    upper = predicted["relative_risk_upper"]
    return ((lower > 1).astype(float) - (upper < 1)).where(lower.notnull() & predicted.coords.get("in_force", True))


def counted_times(fit: FitData) -> Bools:
    """Whether each time has any count. The risks of one with none are only predicted."""
    return fit.study.data.seen.any(axis=0)


def reference_words(fit: FitData, choice: ReferenceChoice, rate: str | None) -> str:
    """The end of "The reference is ...". ``rate`` is its value in words, if that means something to the reader."""
    name = choice if isinstance(choice, str) else None
    if name == "expected":
        return "each area's expected count"
    words = "a fixed rate" if isinstance(choice, Real) else "a fixed rate for each stratum"
    if name == "overall":
        words = "the average of the whole map" + (" over all times" if fit.n_times > 1 else "")
    if rate and (name or isinstance(choice, Real)):
        words += f" ({rate})"
    strata = fit.study.spec.strata
    return words + (f", allowing for each area's mix of {listed(strata)}" if strata else "")


def listed(words: tuple[str, ...] | list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def rounded(value: float, digits: int = 3) -> str:
    """To some significant figures, and with no exponent."""
    return f"{float(f'{value:.{digits}g}'):,.12f}".rstrip("0").rstrip(".")


def decimals_beside_one(bound: float) -> int:
    """The fewest decimals, from 2, that show on which side of 1 a bound lies. Its class depends on that."""
    return next((decimals for decimals in range(2, 9) if round(bound, decimals) != 1), 2)


def time_labels(times: np.ndarray) -> list[str]:
    """Dates that all start a year or a month are named by it."""
    if times.dtype.kind == "M":
        for unit in ("Y", "M") if len(times) > 1 else ():
            if (times.astype(f"datetime64[{unit}]") == times).all():
                return np.datetime_as_string(times, unit).tolist()
        return [time_label(time) for time in times]
    return [time_label(time).removesuffix(".0") for time in times]


def at_time(label: str) -> str:
    """Such as "in 2020" or "on 2020-03-14"."""
    is_day = re.match(r"\d{4}-\d\d-\d\d", label)
    return f"{'on' if is_day else 'in'} {time_name(label)}"


def step_words(times: np.ndarray | None) -> str:
    """Such as " a week", for dates that are a week apart: the time that a rate covers."""
    if times is None or times.dtype.kind != "M" or len(times) < 2:
        return ""
    days = np.diff(times).min() / np.timedelta64(1, "D")
    return next((f" a {name}" for name, (least, most) in _STEP_DAYS.items() if least <= days <= most), "")


def time_name(label: str) -> str:
    """In a sentence, "2008-09" would read as a pair of years."""
    month = re.fullmatch(r"(\d{4})-(\d\d)", label)
    return f"{calendar.month_abbr[int(month[2])]} {month[1]}" if month else label
