"""One HTML file that works offline."""

import base64
import io
import os
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import number
from sdalgcp_dask.figures.curves import BLUE, SERIES_SIZE, chosen_times, plot_series
from sdalgcp_dask.figures.plots import CHOSEN_PANELS, plot_coefficients, plot_map, plot_profile
from sdalgcp_dask.inputs.times import time_label
from sdalgcp_dask.results.checks import check_fit
from sdalgcp_dask.results.destinations import check_destination, failures_named, written_whole
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.profile import profile_phi
from sdalgcp_dask.results.references import ReferenceChoice, has_covariates
from sdalgcp_dask.results.regional import predict_regions
from sdalgcp_dask.results.summary import formatted_parameters, model_facts, remarks

_HIGHEST = 15
_FEWEST_IN_CURVE = 3
_MOST_DOTS = 200_000


def write_report(
    fit: FitData, path: str | os.PathLike[str], thresholds: Floats, reference: ReferenceChoice = "overall"
) -> Path:
    thresholds = thresholds if len(thresholds) else np.ones(1)
    path = check_destination(path)
    with written_whole(path) as partial:
        predicted = predict_regions(fit, thresholds, reference)
        checked = check_fit(fit)
        template = files(__package__).joinpath("report.html").read_text("utf-8")
        page = (
            jinja2.Environment(autoescape=True, trim_blocks=True)
            .from_string(template)
            .render(
                title=f"Disease map: {fit.name}" if fit.name != "default" else "Disease map",
                model=model_facts(fit),
                warnings=fit.warnings,
                estimates=formatted_parameters(fit),
                remarks=remarks(fit),
                estimate_figures=_estimate_figures(fit),
                reference=predicted.attrs["reference"],
                unexplained_reference=predicted["unexplained_rr"].attrs["reference"],
                series_figures=_series_figures(fit),
                persistent_figures=_persistent_figures(fit, predicted),
                map_figures=_risk_figures(fit, predicted),
                unexplained_figures=_unexplained_figures(fit, predicted) if _leaves_unexplained(fit) else [],
                highest=_highest(predicted, _leaves_unexplained(fit)),
                checks=_check_lines(checked),
                check_figures=_check_figures(fit, checked),
                provenance=_provenance(fit),
            )
        )
        with failures_named(path):
            partial.write_text(page, "utf-8")
    return path


def _image(figure: Any, caption: str, wide: bool = False) -> dict[str, Any]:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return {"data": base64.b64encode(buffer.getvalue()).decode(), "caption": caption, "wide": wide}


def _map(fit: FitData, values: xr.DataArray, caption: str) -> dict[str, Any]:
    if (times := values.sizes.get("time", 1)) > CHOSEN_PANELS:
        values = values.isel(time=chosen_times(fit, CHOSEN_PANELS))
        caption += f" {CHOSEN_PANELS} of the {times:,} times are shown, among them that of the most cases."
    return _image(np.ravel(plot_map(fit, values, None, Figure))[0].figure, caption, wide=times > 1)


def _series_figures(fit: FitData) -> list[dict[str, Any]]:
    if len(fit.record["time"]) < _FEWEST_IN_CURVE:
        return []
    figure = Figure(figsize=SERIES_SIZE, layout="constrained")
    plot_series(fit, figure)
    caption = (
        "Observed and fitted cases, for the whole map and for regions that are ranked by their cases in all. The "
        "interval is that of the fitted mean, around which counts scatter further."
    )
    return [_image(figure, caption, wide=True)]


def _persistent_figures(fit: FitData, predicted: xr.Dataset) -> list[dict[str, Any]]:
    captions = {
        "persistent_rr": "The relative risk that persists through all times, beyond the covariates.",
        "persistent_rr_se": "Its posterior SD.",
    }
    latest = predicted.isel(time=-1) if fit.exists is not None else predicted
    return [_map(fit, latest[name], caption) for name, caption in captions.items() if name in predicted]


def _estimate_figures(fit: FitData) -> list[dict[str, Any]]:
    images = []
    size = len(fit.study.design.names)
    if size > 1:
        ax = Figure(figsize=(6, min(0.9 + 0.35 * size, 40)), layout="constrained").subplots()
        images.append(_image(plot_coefficients(fit, ax).figure, "Coefficients, each for one unit of its term."))
    if fit.facts["profile"] is not None:
        ax = Figure(figsize=(6, 4), layout="constrained").subplots()
        images.append(_image(plot_profile(fit, profile_phi(fit, None), ax).figure, "The profile of phi."))
    return images


def _leaves_unexplained(fit: FitData) -> bool:
    """Otherwise the unexplained risk is the relative risk again, or 1 everywhere."""
    return has_covariates(fit) and bool(fit.estimate.parameters)


def _risk_and_exceedance(fit: FitData, predicted: xr.Dataset, name: str) -> list[dict[str, Any]]:
    risk = predicted[name]
    what = f"{risk.attrs['long_name']} against {risk.attrs['reference']}"
    images = [_map(fit, risk, f"The {what}.")]
    for values in predicted[f"exceedance_{name}"].transpose("threshold", ...):
        threshold = values["threshold"].item()
        images.append(_map(fit, values, f"The probability of exceeding {threshold:g}, for the {what}."))
    return images


def _risk_figures(fit: FitData, predicted: xr.Dataset) -> list[dict[str, Any]]:
    against = predicted.attrs["reference"]
    return [
        *_risk_and_exceedance(fit, predicted, "relative_risk"),
        _map(fit, predicted["relative_risk_se"], f"The posterior SD of the relative risk against {against}."),
        _map(fit, predicted["sir"], f"Observed over expected cases (SIR), with no smoothing, against {against}."),
    ]


def _unexplained_figures(fit: FitData, predicted: xr.Dataset) -> list[dict[str, Any]]:
    return _risk_and_exceedance(fit, predicted, "unexplained_rr")


def _highest(predicted: xr.Dataset, with_unexplained: bool) -> pd.DataFrame:
    threshold = predicted["threshold"][0].item()
    labels = {
        "observed": "observed",
        "expected": "expected",
        "sir": "SIR",
        "fitted": "fitted",
        "relative_risk": "relative risk",
        "relative_risk_lower": "2.5%",
        "relative_risk_upper": "97.5%",
        "exceedance_relative_risk": f"P(relative risk > {threshold:g})",
    }
    if with_unexplained:
        labels |= {"unexplained_rr": "unexplained", "exceedance_unexplained_rr": f"P(unexplained > {threshold:g})"}
    rows = _highest_rows(predicted[list(labels)].drop_vars("geometry").isel(threshold=0, drop=True))
    table = rows[list(labels)].map(number).rename(columns=labels)
    if "time" in rows:
        table.insert(0, "time", [time_label(value) for value in rows["time"].to_numpy()])
    if "name" in rows and (rows["name"] != rows["region"]).any():
        table.insert(0, "name", rows["name"])
    return table.set_axis(rows["region"])


def _highest_rows(predicted: xr.Dataset) -> pd.DataFrame:
    bound = predicted["relative_risk_lower"].compute()
    if "in_force" in bound.coords:
        bound = bound.where(bound["in_force"])
    bounds = bound.fillna(-1).to_numpy().reshape(bound.sizes["region"], -1)
    # Risk changes slowly, so a few regions' times would otherwise fill the table.
    best = bounds.max(axis=1)
    regions = np.argsort(-best, kind="stable")[: min(_HIGHEST, (best >= 0).sum())]
    shown = predicted.isel(region=regions).compute()
    cells = {"region": np.arange(len(regions)), "time": bounds[regions].argmax(axis=1)}
    return shown.isel({dim: xr.Variable("row", cells[str(dim)]) for dim in bound.dims}).to_dataframe()


def _check_lines(checked: xr.Dataset) -> dict[str, str]:
    moran = f"{number(checked.attrs['morans_i'])}, permutation p-value {number(checked.attrs['morans_p'])}"
    return {
        "Leave-one-out log score": f"{checked.attrs['loo_total']:,.2f}. Higher is better.",
        "Calibration": f"{checked.attrs['coverage_95']:.1%} of counts lie in their 95% leave-one-out interval.",
        "Moran's I": f"{moran}. A small p-value means that the model leaves spatial pattern.",
    }


def _check_figures(fit: FitData, checked: xr.Dataset) -> list[dict[str, Any]]:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.bar(checked["bin"], checked["pit_histogram"], width=0.095, color=BLUE)
    left.axhline(1 / checked.sizes["bin"], color="black", linestyle=":")
    left.set(xlabel="leave-one-out probability integral transform", ylabel="share of counts")
    size = checked["fitted"].size
    dots = np.random.default_rng(0).choice(size, _MOST_DOTS, replace=False) if size > _MOST_DOTS else slice(None)
    fitted, observed = (checked[name].to_numpy().ravel()[dots] for name in ("fitted", "observed"))
    right.plot(fitted, observed, ".", color=BLUE, alpha=float(np.clip(300 / len(fitted), 0.08, 0.8)))
    right.axline((0, 0), slope=1, color="black", linestyle=":")
    right.set(xlabel="fitted count", ylabel="observed count")
    caption = "Left: a calibrated model gives level bars. Right: observed against fitted counts."
    if size > _MOST_DOTS:
        caption += f" {_MOST_DOTS:,} of them are shown, taken at random."
    residuals = "Pearson residuals: red where the model predicts too many, and blue too few."
    return [_image(figure, caption, wide=True), _map(fit, checked["pearson"], residuals)]


def _provenance(fit: FitData) -> dict[str, str]:
    facts = fit.facts
    return {
        "Inputs' fingerprint": facts["fingerprint"],
        "Report written by": f"sdalgcp_dask {fit.stamp['sdalgcp_version']}",
        "CRS": "none" if fit.space.crs is None else fit.space.crs.name,
        "Settings": ", ".join(f"{name} {value}" for name, value in facts["control"].items() if value is not None),
        "Versions": ", ".join(f"{name} {version}" for name, version in facts["versions"].items()),
        "Time": f"{sum(facts['seconds'].values()):,.1f} s in the stages and the optimiser",
    }
