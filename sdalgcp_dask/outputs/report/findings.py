"""What a fit found, and how, in sentences."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from sdalgcp_dask.analysis.references import has_covariates
from sdalgcp_dask.analysis.summary import model_facts, ratio_name
from sdalgcp_dask.outputs import words
from sdalgcp_dask.outputs.periods import counted_times
from sdalgcp_dask.outputs.plots.panels import plot_priors
from sdalgcp_dask.outputs.report.blocks import Block, Bullets, Facts, Image, Results, Text, probability_text, ratio_text

_COVERAGE_SLACK = 0.025  # a miss this small does not matter, however many counts prove it
_MOST_VARIABLES = 8
_SIGNIFICANCE = 0.05
_SLIGHT_PATTERN = 0.05  # a Moran's I below this does not matter either
_SLIGHT_MISFIT = 1.1  # nor a chi-square within this factor of what is expected


def findings(results: Results) -> list[Block]:
    fit = results.fit
    lines = [
        _areas(results),
        *_highest(results),
        *_hotspots(results),
        *_ratios(results),
        *_slopes(results),
        _checks(results.checked),
    ]
    if fit.warnings:
        lines.append(f"The fit gave {_counted(len(fit.warnings), 'warning')}, listed after the method.")
    doubt = [] if fit.facts["converged"] else [Text("The fit did not converge, so do not rely on it.", is_warning=True)]
    return [*doubt, Bullets(lines)]


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _how_many(chosen: xr.DataArray) -> str:
    return f"{int(chosen.sum()):,}" if chosen.any() else "none"


def _areas(results: Results) -> str:
    verdicts = results.verdicts
    last = np.flatnonzero(counted_times(results.fit))[-1]
    latest = verdicts.isel(time=last) if results.periods else verdicts
    higher = _how_many(latest == 1)
    lower = _how_many(latest == -1)
    opening = f"{results.periods[last].phrase}, the {results.risk}" if results.periods else f"the {results.risk}"
    opening = opening[0].upper() + opening[1:]
    text = (
        f"{opening} is likely higher than the reference in {higher} of {_counted(int(latest.count()), 'area')}, "
        f"and likely lower in {lower}."
    )
    if alarms := words.false_alarms(results.predicted, results.hotspots)[last]:
        text += f" {alarms}"
    if len(results.periods) > 1 and (verdicts == 1).any():
        ever = _counted(int((verdicts == 1).any("time").sum()), "area")
        text += f" It is likely higher in {ever} at one or more of the {verdicts.sizes['time']:,} times."
    reference = words.reference_words(results.fit, results.reference, results.rate_words, results.labels)
    return f"{text} The reference is {reference}. {words.age_words(results.fit, results.reference)}".strip()


def _hotspots(results: Results) -> list[str]:
    last = np.flatnonzero(counted_times(results.fit))[-1]
    found = results.hotspots[["flagged", "expected_false"]].isel(time=last, missing_dims="ignore")
    if not found["flagged"].any():
        return []
    flagged = _counted(int(found["flagged"].sum()), "area")
    alarms = words.false_words(float(found["expected_false"]), "these")
    rate = results.hotspots.attrs["fdr"]
    return [
        f"Judged as a list, of which {rate:.0%} may be wrong, and not one by one, there are hotspots in {flagged}. "
        f"{alarms}"
    ]


def _highest(results: Results) -> list[str]:
    if results.highest.empty:
        return []
    row = results.highest.astype(object).iloc[0]
    place = row.get("name") or f"area {row['region']}"
    when = f" {results.periods[row['time']].phrase}" if results.periods else ""
    risk = ratio_text(*row[["relative_risk", "relative_risk_lower", "relative_risk_upper"]])
    return [
        f"The most clearly raised {results.risk} is that of {place}{when}, with a relative {results.risk} of {risk}."
    ]


def _ratios(results: Results) -> list[str]:
    """A sentence for each variable. Of one with many contrasts, it gives the lowest and the highest."""
    measure = ratio_name(results.fit)
    lines = []
    for variable, rows in results.effects.groupby("variable", sort=False):
        ranked = rows.sort_values("rate_ratio")
        ends = [ranked.iloc[0], ranked.iloc[-1]]
        low, high = (f"{ratio_text(*row[['rate_ratio', 'lower', 'upper']])} for {row['contrast']}" for row in ends)
        # A curve need not stay between two of its points, so they are not given as a range.
        text = f"is {low}" if len(rows) == 1 else f"is {low}, and {high}"
        if len(rows) > 2:
            text += f", which are the lowest and the highest of {len(rows)} comparisons"
        lines.append(
            f"The {measure} of {variable} {text}.{_direction(ends[0], results.risk) if len(rows) == 1 else ''}"
        )
    if len(lines) > _MOST_VARIABLES:
        return [*lines[:_MOST_VARIABLES], "The other variables are under Effects."]
    return lines


def _slopes(results: Results) -> list[str]:
    return [
        f"Areas have their own slopes of {words.labelled(column, results.labels)}, around the mean one. Their "
        f"{ratio_name(results.fit)}s for one unit run from {found['rate_ratio'].min():.4g} to "
        f"{found['rate_ratio'].max():.4g}."
        for column, found in results.slopes.items()
    ]


def _direction(row: pd.Series, risk: str) -> str:
    if row["lower"] > 1 or row["upper"] < 1:
        return f" That goes with a {'higher' if row['lower'] > 1 else 'lower'} {risk}."
    return " That is no clear association."


def _checks(checked: xr.Dataset) -> str:
    coverage = checked.attrs["coverage_95"]
    slack = max(_COVERAGE_SLACK, 3 * np.sqrt(0.95 * 0.05 / int(checked["pit"].count())))
    is_calibrated = abs(coverage - 0.95) <= slack
    has_pattern = checked.attrs["morans_p"] < _SIGNIFICANCE
    leaves_pattern = has_pattern and checked.attrs["morans_i"] >= _SLIGHT_PATTERN
    strata_differ = checked.attrs.get("strata_p", 1) < _SIGNIFICANCE and (
        checked.attrs["strata_chi2"] > _SLIGHT_MISFIT * checked.attrs["strata_chi2_expected"]
    )
    passes = is_calibrated and not leaves_pattern and not strata_differ
    verdict = "The model passes its checks." if passes else "The model does not pass all its checks."
    fault = "narrow" if coverage < 0.95 else "wide"
    judgement = "which is in line with 95%" if is_calibrated else f"so its intervals are too {fault}"
    pattern = "The residuals still have a spatial pattern" if leaves_pattern else "No clear spatial pattern is left"
    if has_pattern and not leaves_pattern:
        pattern = "The spatial pattern that is left is too slight to matter"
    pattern += f" (Moran's I {checked.attrs['morans_i']:.3f}, p-value {probability_text(checked.attrs['morans_p'])})"
    if np.isnan(checked.attrs["morans_p"]):
        pattern = "There are too few neighbouring counts to test for a spatial pattern"
    if strata_differ:
        pattern += ". The map differs between the strata by more than the model allows"
    return (
        f"{verdict} Of the counts, {coverage:.1%} lie in the 95% interval that the other counts predict, {judgement}. "
        f"{pattern}."
    )


def method(results: Results) -> list[Block]:
    fit = results.fit
    spec = fit.study.spec
    sentences = [f"The counts were fitted with a {fit.study.family.title} model."]
    if spec.strata:
        strata = words.listed([words.labelled(name, results.labels) for name in spec.strata])
        sentences.append(f"Each stratum of {strata} has a baseline rate of its own.")
    if fit.study.partners:
        others = words.listed([str(each.outcome) for each in fit.study.partners])
        sentences.append(f"They were fitted together with those of {others}.")
    if has_covariates(fit):
        sentences.append(
            f"The {results.risk} depends on the terms of the formula below, which Estimates lists in full."
        )
        sentences.append("Each one's ratio holds the others fixed, and is an association that need not be a cause.")
    if spec.spatial:
        near = "areas and times" if len(results.periods) > 1 else "areas"
        sentences.append(
            f"The model lets the {results.risk} vary smoothly over the map, so each estimate draws on nearby {near}, "
            "and most where the counts are small. This is a spatially discrete approximation to a log-Gaussian Cox "
            "process."
        )
    sentences.append(
        f"An area is likely higher, or lower, if the whole 95% interval of its relative {results.risk} is above, or "
        "below, 1."
    )
    if spec.priors is not None:
        sentences.append("The intervals allow for the uncertainty of the model's variances, which have priors.")
    if fit.hiding:
        sentences.append(words.hiding_words([fit]))
        if fit.hiding.original:
            sentences.append("Warnings about the input, and scores of a model that saw those counts, are left out.")
    blocks: list[Block] = [Text(" ".join(sentences)), Facts(model_facts(fit))]
    if spec.priors is not None and fit.facts["posteriors"]:
        caption = "Priors and posteriors. Where the two are alike, the data say little of that parameter."
        blocks.append(Image.around(plot_priors(fit, None, Figure), caption))
    return blocks
