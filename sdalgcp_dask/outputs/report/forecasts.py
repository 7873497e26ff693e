"""The report's section on a forecast."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sdalgcp_dask.outputs.forecasts import outbreaks_of
from sdalgcp_dask.outputs.periods import periods_of
from sdalgcp_dask.outputs.plots.charts import CHOSEN_PANELS, plot_map
from sdalgcp_dask.outputs.report.blocks import Block, Image, Results, Table, Text, probability_text

_LISTED = 15


def forecast_section(results: Results) -> list[Block]:
    if (forecast := results.forecast) is None:
        return []
    text = (
        "Each figure here is the forecast's median, so the outcome is as likely to be above it as below. The mean is "
        "higher where a forecast is wide, and the areas' medians do not add up to that of their total."
    )
    maps = {f"The median forecast of the relative {results.risk}.": forecast["relative_risk"]}
    for threshold, own in outbreaks_of(forecast):
        maps[f"The probability that an area's cases exceed {threshold}."] = own["outbreak_probability"]
    shown = f" The first {CHOSEN_PANELS} times are shown." * (forecast.sizes["time"] > CHOSEN_PANELS)
    images = [
        Image.around(plot_map(results.fit, values.isel(time=slice(CHOSEN_PANELS)), None, Figure), caption + shown)
        for caption, values in maps.items()
    ]
    return [Text(text), *images, *_first_time(results)]


def _first_time(results: Results) -> list[Block]:
    assert results.forecast is not None
    first = results.forecast.isel(time=0).dropna("region", subset=["count_median"])
    outbreaks = outbreaks_of(first)
    by = outbreaks[0][1]["outbreak_probability"] if outbreaks else first["count_median"]
    rows = np.argsort(-by.fillna(-1).to_numpy(), kind="stable")[:_LISTED]
    counts = {"median": "count_median", "2.5%": "count_lower", "97.5%": "count_upper"}
    has_names = "name" in first.coords and (first["name"] != first["region"].astype(str)).any()
    columns = {"name": first["name"].to_numpy()} if has_names else {}
    table = pd.DataFrame(columns, first["region"].to_numpy())
    for heading, name in counts.items():
        table[heading] = [f"{count:,.0f}" for count in first[name].to_numpy()]
    for threshold, own in outbreaks:
        table[f"P(cases > {threshold})"] = list(map(probability_text, own["outbreak_probability"].to_numpy()))
    when = periods_of(results.fit, results.forecast["time"].to_numpy())[0].phrase
    which = "likeliest to have an outbreak" if outbreaks else "with the most cases forecast"
    return [
        Text(f"The areas {which} {when}, with the median and the interval of their cases."),
        Table(table.iloc[rows]),
    ]
