"""The report, and its sections after the findings and the maps. It is one HTML file that works offline."""

import textwrap
from collections.abc import Callable, Sequence
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdalgcp_dask.analysis.checking.validations import SCORE_NAMES, TITLES, kept_validations
from sdalgcp_dask.analysis.effects.ratios import readable_variables
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.joint import own_part
from sdalgcp_dask.analysis.profile import profile_phi
from sdalgcp_dask.analysis.protection import protected
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference
from sdalgcp_dask.analysis.regional import predict_regions
from sdalgcp_dask.analysis.strata import baseline_table, standardisation_of
from sdalgcp_dask.analysis.summary import formatted_parameters, ratio_name, remarks
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.settings import checked
from sdalgcp_dask.core.sources import FilePath
from sdalgcp_dask.errors import number
from sdalgcp_dask.inputs.strata.values import Standard
from sdalgcp_dask.outputs.atlas.options import Caption, Labels, Paragraphs
from sdalgcp_dask.outputs.files.destinations import failures_named, page_destination, written_whole
from sdalgcp_dask.outputs.forecasts import check_forecast, shown_forecast
from sdalgcp_dask.outputs.parameters import plain_name
from sdalgcp_dask.outputs.plots.charts import plot_coefficients, plot_profile, plotted_coefficients
from sdalgcp_dask.outputs.plots.curves import BLUE, plot_series
from sdalgcp_dask.outputs.plots.panels import plot_effects
from sdalgcp_dask.outputs.report.blocks import (
    Block,
    Facts,
    Heading,
    Image,
    Results,
    Table,
    Text,
    bound_text,
    probability_text,
)
from sdalgcp_dask.outputs.report.findings import findings, method
from sdalgcp_dask.outputs.report.forecasts import forecast_section
from sdalgcp_dask.outputs.report.joint import correlations, local_slopes, maps_by_level
from sdalgcp_dask.outputs.report.maps import highest_risks, map_image, persistent_maps, risk_maps, unexplained_maps
from sdalgcp_dask.outputs.words import Labelling, default_title, labelled, paragraphs, warn_of_unused_labels

_FEWEST_IN_CURVE = 3
_MOST_DOTS = 200_000
_TITLE_LETTERS = 44  # in a line
_TERM_LETTERS = 32


def write_report(
    fit: FitData,
    path: FilePath,
    thresholds: Floats,
    reference: ReferenceChoice,
    title: str | None,
    standard: Standard | None,
    hide_below: int | None,
    notes: str | Sequence[str] | None,
    labels: Labelling,
    forecast: xr.Dataset | None,
) -> Path:
    texts = {"title": title, "notes": notes, "labels": labels}
    checked(texts, {"title": Caption | None, "notes": Paragraphs, "labels": Labels})
    path = page_destination(path, fit.sources)
    # Refusals come before any second fit.
    forecasts = [own_part(forecast, part.study.outcome) for part in fit.parts]
    for part, own in zip(fit.parts, forecasts, strict=True):
        choose_reference(part, reference)
        standardisation_of(part, standard)
        if own is not None:
            check_forecast(own, part, reference)
    warn_of_unused_labels(labels, fit.parts)
    cuts = thresholds if len(thresholds) else np.ones(1)
    results = []
    for twin, own in zip(protected(fit.parts, hide_below), forecasts, strict=True):
        predicted = predict_regions(twin, cuts, reference, standard=standard)
        shown = None if own is None else shown_forecast(twin, own)
        results.append(Results(twin, predicted, reference, labels, paragraphs(notes), shown))
    template = files(__package__).joinpath("report.html").read_text("utf-8")
    sections = {name.format(risk=results[0].risk): _section(name, make, results) for name, make in _SECTIONS.items()}
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    page = environment.from_string(template).render(title=title or default_title(fit), sections=sections)
    with written_whole(path) as partial, failures_named(path):
        partial.write_text(page, "utf-8")
    return path


def _section(name: str, make: Callable[[Results], list[Block]], results: Sequence[Results]) -> list[Block]:
    """With a part for each outcome, unless they share it."""
    if len(results) == 1 or name in _SHARED:
        return make(results[0])
    parts = {str(each.fit.study.outcome): make(each) for each in results}
    return [block for outcome, blocks in parts.items() if blocks for block in (Heading(outcome), *blocks)]


def _warnings(results: Results) -> list[Block]:
    return [Text(warning, is_warning=True) for warning in results.fit.warnings]


def _series(results: Results) -> list[Block]:
    if len(results.periods) < _FEWEST_IN_CURVE and results.forecast is None:
        return []
    caption = (
        "Observed and fitted cases, for the whole map and for regions that are ranked by their cases in all. The "
        "interval is that of the fitted mean, around which counts scatter further. The line is dotted where there is "
        "no count."
    )
    return [Image.around(plot_series(results.fit, Figure, results.forecast), caption)]


def _relabelled(axes: Axes | np.ndarray, labels: Labelling) -> Axes | np.ndarray:
    for ax in np.ravel(np.array(axes)):
        title = "\n".join(
            textwrap.fill(line, _TITLE_LETTERS) for line in labelled(ax.get_title("left"), labels).splitlines()
        )
        ax.set_title(title, loc="left", fontsize="medium", parse_math=False)
        ax.set_xlabel(labelled(ax.get_xlabel(), labels), parse_math=False)
    return axes


def _effects(results: Results) -> list[Block]:
    fit = results.fit
    if not readable_variables(fit):
        return []
    caption = f"The {ratio_name(fit)} of each variable, with its 95% interval."
    image = Image.around(_relabelled(plot_effects(fit, None, Figure), results.labels), caption)
    if results.effects.empty:
        return [image]
    labels = {"rate_ratio": ratio_name(fit), "lower": "2.5%", "upper": "97.5%"}
    rows = results.effects.set_index("variable")
    table = rows.assign(**{name: rows[name].map(bound_text) for name in labels}).rename(columns=labels)
    return [Table(table), image]


def _estimates(results: Results) -> list[Block]:
    fit = results.fit
    table = formatted_parameters(fit)
    plain = pd.Index([plain_name(name, results.labels) for name in table.index])
    table.insert(0, "in fit.params", table.index.where(table.index != plain, ""))
    blocks: list[Block] = [Table(table.set_axis(plain)), *map(Text, remarks(fit))]
    terms = plotted_coefficients(fit).index
    if len(terms.drop("Intercept", errors="ignore")):
        ax = Figure(figsize=(6, min(1.2 + 0.35 * len(terms), 40)), layout="constrained").subplots()
        names = [textwrap.fill(labelled(term, results.labels), _TERM_LETTERS) for term in terms]
        plot_coefficients(fit, ax).set_yticklabels(names, parse_math=False)
        blocks.append(Image.around(ax, "Coefficients, each for one unit of its term."))
    if fit.facts["profile"] is not None:
        ax = Figure(figsize=(6, 4), layout="constrained").subplots()
        blocks.append(
            Image.around(plot_profile(fit, profile_phi(fit, None), ax), "The profile of the range in space, phi.")
        )
    return blocks


def _strata(results: Results) -> list[Block]:
    if not results.fit.study.spec.strata:
        return []
    table = baseline_table(results.fit).rename(columns={"se": "std. error", "lower": "2.5%", "upper": "97.5%"})
    strata = table.index.to_frame().to_dict("records")
    labels = [
        ", ".join(f"{labelled(name, results.labels)} {level}" for name, level in stratum.items()) for stratum in strata
    ]
    text = f"Each stratum's {results.fit.study.family.link.measure}, relative to that of all strata."
    return [Text(text), Table(table.map(number).set_axis(labels))]


def _checks(results: Results) -> list[Block]:
    checked = results.checked
    moran = f"{number(checked.attrs['morans_i'])}, permutation p-value {probability_text(checked.attrs['morans_p'])}"
    lines = {
        "Leave-one-out log score": f"{checked.attrs['loo_total']:,.2f}. Higher is better.",
        "Calibration": f"{checked.attrs['coverage_95']:.1%} of counts lie in their 95% leave-one-out interval.",
        "Moran's I": f"{moran}. A pattern is left if the p-value is small, and matters from an I of about 0.05.",
    }
    if np.isnan(checked.attrs["loo_total"]):
        del lines["Leave-one-out log score"]
    if "strata_p" in checked.attrs:
        found, expected = (number(checked.attrs[name]) for name in ("strata_chi2", "strata_chi2_expected"))
        lines["Areas by strata"] = (
            f"Chi-square {found}, where {expected} is expected, p-value {probability_text(checked.attrs['strata_p'])}. "
            "The strata need different maps if the p-value is small, and the excess is over a tenth."
        )
    residuals = "Pearson residuals: red where there are more cases than the model fits, and blue where there are fewer."
    return [Facts(lines), _calibration_image(results), map_image(results.fit, checked["pearson"], residuals)]


def _calibration_image(results: Results) -> Image:
    checked = results.checked
    left, right = Figure(figsize=(10, 3.8), layout="constrained").subplots(1, 2)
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
    if (results.fit.study.data.low < results.fit.study.data.high).any():
        caption += " A count that is known only as a range is drawn at its expected value."
    if size > _MOST_DOTS:
        caption += f" {_MOST_DOTS:,} of them are shown, taken at random."
    return Image.around(left, caption)


def _held_out(results: Results) -> list[Block]:
    rows: dict[str, dict[str, str]] = {}
    for validation in kept_validations(results.fit):
        scores = validation.scores()
        means = scores.mean()
        cells = {name.replace("_", " ").replace("rps", "RPS"): number(means[name]) for name in SCORE_NAMES}
        cells["covered"] = f"{means['covered']:.1%}" if scores["covered"].notna().any() else "-"
        rows.setdefault(f"{TITLES[validation.kind]}: {validation.description}", {"counts": f"{len(scores):,}"} | cells)
    if not rows:
        return []
    meaning = (
        "Mean scores of predictions for counts that the model had not seen. A higher log score is better. The ranked "
        "probability score (RPS), the interval score and the absolute error are in cases, and lower is better. "
        "About 95% of the counts should be covered by their intervals, or more if they are small."
    )
    return [Text(meaning), Table(pd.DataFrame.from_dict(rows, orient="index"))]


def _provenance(results: Results) -> list[Block]:
    fit = results.fit
    facts = fit.facts
    lines = {
        "Inputs' fingerprint": facts["fingerprint"],
        "Report written by": f"sdalgcp_dask {fit.stamp['sdalgcp_version']}",
        "CRS": "none" if fit.space.crs is None else fit.space.crs.name,
        "Settings": ", ".join(f"{name} {value}" for name, value in facts["control"].items() if value is not None),
        "Versions": ", ".join(f"{name} {version}" for name, version in facts["versions"].items()),
    }
    return [Facts(lines)]


_SHARED = ("Notes", "Warnings", "Correlations", "Provenance")
# In the order of the page. A section that gives no blocks is left out.
_SECTIONS: dict[str, Callable[[Results], list[Block]]] = {
    "Findings": findings,
    "Notes": lambda results: [Text(note) for note in results.notes],
    "Method": method,
    "Warnings": _warnings,
    "Maps": risk_maps,
    "Maps by level": maps_by_level,
    "Correlations": correlations,
    "Highest {risk}s": highest_risks,
    "Over time": _series,
    "Forecast": forecast_section,
    "What persists": persistent_maps,
    "What the covariates leave unexplained": unexplained_maps,
    "Effects": _effects,
    "Local slopes": local_slopes,
    "Estimates": _estimates,
    "Strata": _strata,
    "Model checks": _checks,
    "Held-out scores": _held_out,
    "Provenance": _provenance,
}
