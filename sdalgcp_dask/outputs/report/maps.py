"""The report's maps, and its table of the highest risks."""

import xarray as xr
from matplotlib.figure import Figure

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.errors import number
from sdalgcp_dask.outputs.plots.charts import CHOSEN_PANELS, plot_map
from sdalgcp_dask.outputs.plots.curves import chosen_times
from sdalgcp_dask.outputs.plots.maps import inset_frames
from sdalgcp_dask.outputs.report.blocks import Block, Image, Results, Table, Text, bound_text, probability_text


def map_image(fit: FitData, values: xr.DataArray, caption: str) -> Image:
    if (times := values.sizes.get("time", 1)) > CHOSEN_PANELS:
        values = values.isel(time=chosen_times(fit, CHOSEN_PANELS))
        caption += f" {CHOSEN_PANELS} of the {times:,} times are shown, among them that of the most cases."
    return Image.around(plot_map(fit, values, None, Figure), caption)


def risk_maps(results: Results) -> list[Block]:
    fit = results.fit
    predicted = results.predicted
    against = predicted.attrs["reference"]
    meaning = f"A relative {results.risk} above 1 means more cases than {against}{',' * (',' in against)} would give."
    if number(predicted.attrs["reference_rate"]) in against:
        meaning += f" That rate is {results.rate_words}."
    blocks: list[Block] = [
        Text(meaning),
        *_risk_and_exceedance(results, "relative_risk", "exceedance_relative_risk"),
        map_image(fit, results.verdicts, f"Where the {results.risk} is likely higher or lower, against {against}."),
        map_image(
            fit, predicted["relative_risk_se"], f"The posterior SD of the relative {results.risk} against {against}."
        ),
    ]
    if predicted["sir"].notnull().any():
        caption = f"Observed over expected cases (SIR), with no smoothing, against {against}."
        if predicted["sir"].isnull().any():
            caption += " There is none where a count is hidden or missing."
        blocks.append(map_image(fit, predicted["sir"], caption))
    if "standardised_rate" in predicted:
        rate = predicted["standardised_rate"]
        scaled = (rate * results.per).assign_attrs(long_name=f"standardised rate per {results.per:,}")
        caption = f"The rate per {results.per:,}, standardised to {rate.attrs['standard']}."
        blocks.append(map_image(fit, scaled, caption))
    # A panel of times has no room for insets.
    if len(results.periods) > 1 and inset_frames(fit.frame, fit.study.polygons.bounds()):
        when = results.periods[-1].phrase
        caption = f"The relative {results.risk} {when} against {against}, with the smallest areas enlarged."
        blocks.append(map_image(fit, predicted["relative_risk"].isel(time=-1), caption))
    return blocks


def _risk_and_exceedance(results: Results, name: str, exceedance: str) -> list[Block]:
    risk = results.predicted[name]
    what = f"{risk.attrs['long_name'].replace('risk', results.risk)} against {risk.attrs['reference']}"
    images: list[Block] = [map_image(results.fit, risk, f"The {what}.")]
    for values in results.predicted[exceedance].transpose("threshold", ...):
        threshold = values["threshold"].item()
        images.append(map_image(results.fit, values, f"The probability of exceeding {threshold:g}, for the {what}."))
    return images


def persistent_maps(results: Results) -> list[Block]:
    captions = {
        "persistent_rr": f"The relative {results.risk} that persists through all times, beyond the covariates.",
        "persistent_rr_se": "Its posterior SD.",
    }
    latest = results.predicted if results.fit.exists is None else results.predicted.isel(time=-1)
    return [map_image(results.fit, latest[name], caption) for name, caption in captions.items() if name in latest]


def unexplained_maps(results: Results) -> list[Block]:
    if not results.leaves_unexplained:
        return []
    text = (
        "Here, above 1 means more cases than an area's own covariates account for. Such an area can still have a "
        f"relative {results.risk} below 1."
    )
    return [Text(text), *_risk_and_exceedance(results, "adjusted_rr", "exceedance")]


def highest_risks(results: Results) -> list[Block]:
    rows = results.highest
    predicted = results.predicted
    against = predicted.attrs["reference"]
    if rows.empty:
        return [Text(f"No area is likely to have a {results.risk} above {against}.")]
    threshold = predicted["threshold"][0].item()
    labels = {
        "observed": "observed",
        "expected": "expected",
        "sir": "SIR",
        "fitted": "fitted",
        "relative_risk": f"relative {results.risk}",
        "relative_risk_lower": "2.5%",
        "relative_risk_upper": "97.5%",
        "exceedance_relative_risk": f"P(relative {results.risk} > {threshold:g})",
    }
    text = (
        "Only areas that are likely higher are listed. They are ranked by the lower bound of the relative "
        f"{results.risk}, so that a small area does not lead on one chance case. Expected cases, the SIR and the "
        f"relative {results.risk} are against {against}."
    )
    if "standardised_rate" in predicted:
        labels["standardised_rate"] = f"standardised rate per {results.per:,}"
        rows = rows.assign(standardised_rate=rows["standardised_rate"] * results.per)
    if results.leaves_unexplained:
        labels |= {"adjusted_rr": "adjusted", "exceedance": f"P(adjusted > {threshold:g})"}
        text += f" The adjusted {results.risk} is against {predicted['adjusted_rr'].attrs['reference']}."
    table = rows[list(labels)].apply(lambda cells: cells.map(probability_text if "exceed" in cells.name else number))
    table["relative_risk_lower"] = rows["relative_risk_lower"].map(bound_text)
    is_range = rows["least"] < rows["most"]
    table["observed"] = table["observed"].mask(is_range, rows["least"].map(number) + " to " + rows["most"].map(number))
    if "time" in rows:
        table.insert(0, "time", [results.periods[time].name for time in rows["time"]])
        text += " Each area appears once, at the time of its highest bound."
    if "name" in rows and (rows["name"] != rows["region"].astype(str)).any():
        table.insert(0, "name", rows["name"])
    return [Text(text), Table(table.rename(columns=labels).set_axis(rows["region"]))]
