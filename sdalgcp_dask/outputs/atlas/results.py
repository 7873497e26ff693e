"""What an atlas shows beside the risk, where a fit has it: trends, life expectancy, and a forecast's counts."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from sdalgcp_dask.analysis.answers.life_expectancy import life_expectancy
from sdalgcp_dask.analysis.answers.trends import trends
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.outputs import words
from sdalgcp_dask.outputs.atlas.layers import Layer
from sdalgcp_dask.outputs.atlas.packing import WITH_INTERVAL
from sdalgcp_dask.outputs.forecasts import outbreaks_of
from sdalgcp_dask.outputs.periods import counted_times, step_of

_SHORTEST_TREND = np.timedelta64(730, "D")  # A shorter one would be of the seasons.
_LIKELY = 0.5


@dataclass(frozen=True)
class Result:
    """``shown`` is what the page says of it, and it is mapped if that has ``breaks``. Arrays are by their suffix."""

    name: str
    shown: Mapping[str, object]
    areas: dict[str, Floats]
    groups: dict[str, Floats] = field(default_factory=dict)
    about: dict[str, str] = field(default_factory=dict)  # for the page's guide


def results_of(layer: Layer, groups: pd.Series | None) -> list[Result]:
    """Only the author knows whether the counts are deaths of all causes, so life expectancy is never a default."""
    wanted = layer.wording.options.results
    found = _trend(layer) if "trends" in (wanted or ()) else []
    if wanted is None and _spans_years(layer) and _lets_risks_change(layer):
        with suppress(InputError):  # Too little memory for a map that nobody asked for stops no atlas.
            found = _trend(layer)
    if "life_expectancy" in (wanted or ()):
        found += _life_expectancy(layer, groups)
    return found + _forecast(layer)


def _lets_risks_change(layer: Layer) -> bool:
    study = layer.fit.study
    return bool(study.components) or not study.design.variables_of().isdisjoint(layer.fit.facts["reading"]["time"])


def _spans_years(layer: Layer) -> bool:
    fit = layer.fit
    if fit.times is None or len(times := fit.times[counted_times(fit)]) < 2:
        return False
    return times.dtype.kind != "M" or step_of(times) == "year" or bool(np.ptp(times) >= _SHORTEST_TREND)


def _breaks(centre: float, values: Floats) -> list[float]:
    """Six round limits, of which the outer ones leave out about a tenth of the values."""
    reach = max(float(np.nanquantile(np.abs(values - centre), 0.9)), 0.05)
    half = float(np.diff(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(0, reach))[0])
    return np.round(half * (round(centre / half) + np.arange(-5, 6, 2)), 6).tolist()


def _trend(layer: Layer) -> list[Result]:
    found = trends(layer.fit)
    change = {suffix: found["change" + suffix].to_numpy() for suffix in WITH_INTERVAL}
    times = layer.fit.times
    assert times is not None
    pace = "a year" if times.dtype.kind == "M" or words.are_years(times) else "a unit of time"
    verdict = np.where(
        np.isnan(change[""]), np.nan, np.sign(found["probability"].to_numpy() - 0.5) * found["flagged"].to_numpy()
    )
    whole, lower, upper = (f"{found['overall_change' + suffix].item():+.1f}" for suffix in WITH_INTERVAL)
    above, below = (f"{count:,}" if (count := np.sum(verdict == sign)) else "none" for sign in (1, -1))
    finding = (
        f"Over all the times, the whole map changed by {whole}% {pace} ({lower} to {upper}). The trend is likely above "
        f"that in {above} of {np.isfinite(verdict).sum():,} areas, and below it in {below}. "
        + words.false_words(found["expected_false"].item(), "these")
        * bool(found["flagged"].any())
    )
    shown = {
        "label": "Trend",
        "heading": f"% change {pace}",
        "column": "change_percent",
        "format": "change",
        "breaks": _breaks(0, change[""]),
        "palette": "rising",
        "ends": ["Falling", "Rising"],
        "findings": [finding],
        "unclear": "not clearly different from the whole map's trend",
        "verdicts": {1: "Likely above", 0: "Not clearly different", -1: "Likely below"},
    }
    about = f"An area's average change {pace} over all the times that have counts. It is no forecast."
    return [Result("trend", shown, change | {"_verdict": verdict}, about={"Trend": about})]


def _life_expectancy(layer: Layer, groups: pd.Series | None) -> list[Result]:
    """Only the model's, since the direct figure would give the counts away."""
    values = layer.values_of(life_expectancy(layer.fit), None)
    years = {suffix: values("life_expectancy" + suffix) for suffix in WITH_INTERVAL}
    of_groups = {}
    if groups is not None:
        found = life_expectancy(layer.fit, groups=groups)
        of_groups = {suffix: layer.at_all_times(found["life_expectancy" + suffix]) for suffix in WITH_INTERVAL}
    findings = [
        f"Life expectancy at birth runs from {np.nanmin(own):.1f} to {np.nanmax(own):.1f} years {period.phrase}".strip()
        + "."
        if np.isfinite(own).any()
        else "There is no life expectancy for this time."
        for period, own in zip(layer.periods, years[""].T, strict=True)
    ]
    shown = {
        "label": "Life expectancy",
        "heading": "Life expectancy, years",
        "format": "years",
        "breaks": _breaks(float(np.nanmedian(years[""])), years[""]),
        "palette": "falling",
        "ends": ["Shorter", "Longer"],
        "findings": findings,
    }
    about = (
        "The years that a newborn would live, if the area's estimated death rates at each age stayed as they are. It "
        "takes the deaths in this atlas to be those from all causes."
    )
    return [Result("life_expectancy", shown, years, of_groups, {"Life expectancy": about})]


def _forecast(layer: Layer) -> list[Result]:
    if layer.forecast is None:
        return []
    outcome = layer.wording.options.outcome
    counts = dict(zip(WITH_INTERVAL, map(layer.values, ("count_median", "count_lower", "count_upper")), strict=True))
    of_counts = {"format": "count", "isForecast": True}
    found = [
        Result(
            "count_median", of_counts | {"heading": f"Forecast {outcome}, median", "column": "forecast_median"}, counts
        )
    ]
    outbreaks = outbreaks_of(layer.forecast)
    for place, (threshold, own) in enumerate(outbreaks):
        values = layer.values_of(None, own)
        chances = values("outbreak_probability")
        tag, number = f"_{place + 1}" * (place > 0), f" {place + 1}" * (len(outbreaks) > 1)
        findings = [
            f"The forecast is that {np.sum(each > _LIKELY):,} of {np.isfinite(each).sum():,} areas are more likely "
            f"than not to have an outbreak {period.phrase}. An area has one if its {outcome} exceed {threshold}."
            for period, each in zip(layer.periods, chances.T, strict=True)
        ]
        shown = {
            "label": f"Outbreak{number}",
            "heading": f"Probability of outbreak{number}",
            "format": "chance",
            "isForecast": True,
            "breaks": [0.05, 0.25, 0.5, 0.75, 0.95],
            "palette": "amount",
            "ends": ["Unlikely", "Likely"],
            "findings": findings,
        }
        about = {f"Outbreak{number}": f"The chance that an area will have more {outcome} than {threshold}."}
        limit = of_counts | {"heading": f"Threshold of outbreak{number}"}
        found.append(Result(f"outbreak_probability{tag}", shown, {"": chances}, about=about))
        found.append(Result(f"outbreak_threshold{tag}", limit, {"": values("outbreak_threshold")}))
    return found
