"""What the report and the atlas both say, for readers who are not statisticians."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.references import ReferenceChoice
from sdalgcp_dask.core.arrays import Ints
from sdalgcp_dask.errors import Notes, suggestion
from sdalgcp_dask.inputs.strata.ages import age_bands, names_ages
from sdalgcp_dask.inputs.tables.spellings import spelling_of

Labelling = Mapping[str, str] | None  # the publisher's words for variables
_NEAR_ONE = 1.25  # an overall rate within this factor of 1 suggests an offset of expected counts
_FAR_FROM_ONE = 4.0  # and one beyond this rules it out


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
        f"A small count could identify someone. To protect privacy, any count of 1 to {hidings[0].top} is given only "
        "as that range, and every figure here comes from a model that saw no more of it."
    )
    if any(fit.study.spec.strata for fit in fits) or any(hiding.is_tied for hiding in hidings):
        words += " A total that includes such a count is a range too."
    if any(hiding.is_tied for hiding in hidings):
        words += " So is a count that differs by little from another here, if one could be a part of the other."
    return words


def verdicts(predicted: xr.Dataset) -> xr.DataArray:
    """1 where the whole 95% interval of the relative risk is above 1, -1 where it is below, 0 or else NaN."""
    lower = predicted["relative_risk_lower"]
    upper = predicted["relative_risk_upper"]
    return ((lower > 1).astype(float) - (upper < 1)).where(lower.notnull() & predicted.coords.get("in_force", True))


def false_alarms(predicted: xr.Dataset, hotspots: xr.Dataset) -> list[str]:
    """For each time, how many of the areas that are likely higher are expected not to be."""
    errors = hotspots["local_fdr"].where(verdicts(predicted) == 1).sum("region", min_count=1)
    return ["" if np.isnan(each) else false_words(each, "the higher ones") for each in np.atleast_1d(errors)]


def false_words(expected: float, which: str) -> str:
    if expected < 1.5:
        return f"Of {which}, {'fewer than' if expected < 1 else 'about'} one is expected to be a false alarm."
    return f"Of {which}, about {expected:,.0f} are expected to be false alarms."


def names_of(fit: FitData, regions: Ints) -> np.ndarray:
    """Of some polygons, in canonical order. One that was merged keeps its own, and one with none has its id."""
    ids = fit.ids[regions].astype(str)
    names = fit.record["name"][regions] if "name" in fit.record.arrays else ids
    return np.where(names == "", ids, names)


def risk_word(fits: Sequence[FitData]) -> str:
    """Cases out of trials, such as children who were vaccinated, need be no risk."""
    kinds = {fit.study.family.has_trials for fit in fits}
    return "rate" if len(kinds) > 1 else "proportion" if kinds.pop() else "risk"


def is_named(choice: ReferenceChoice, name: str) -> bool:
    return isinstance(choice, str) and choice == name


def reference_words(fit: FitData, choice: ReferenceChoice, rate: str | None, labels: Labelling = None) -> str:
    """The end of "The reference is ...". ``rate`` is its value in words, if that means something to the reader."""
    if is_named(choice, "expected"):
        return "each area's expected count"
    words = "a fixed rate" if isinstance(choice, Real) else "a fixed rate for each stratum"
    if is_named(choice, "overall"):
        words = "the average of the whole map" + (" over all times" if fit.n_times > 1 else "")
    if is_named(choice, "time"):
        words = "the whole map at the same time"
    elif rate and isinstance(choice, str | Real):
        words += f" ({rate})"
    strata = [labelled(name, labels) for name in fit.study.spec.strata]
    return words + (f", allowing for each area's mix of {listed(strata)}" if strata else "")


def has_expected_offset(fit: FitData, choice: ReferenceChoice, factor: float = _NEAR_ONE) -> bool:
    if fit.study.family.has_trials or not fit.study.data.log_exposure.any():
        return False
    return is_named(choice, "expected") or 1 / factor < fit.estimate.overall_rate < factor


def age_words(fit: FitData, choice: ReferenceChoice) -> str:
    """Nothing if age is a stratum, since the reference then says so."""
    columns = zip(fit.study.spec.strata, zip(*fit.study.data.strata.labels, strict=True), strict=False)
    if any(names_ages(name) or any(age_bands(name, list(dict.fromkeys(levels)))) for name, levels in columns):
        return ""
    if has_expected_offset(fit, choice, _FAR_FROM_ONE):
        return "Age is allowed for only if the expected counts allow for it."
    return "Differences in age are not allowed for."


def allowance_words(fit: FitData, choice: ReferenceChoice, labels: Labelling) -> str:
    """What a high figure cannot be put down to, and what it still can."""
    risk = risk_word([fit])
    sentences = []
    if strata := [labelled(name, labels) for name in fit.study.spec.strata]:
        sentences.append(
            f"The figures allow for each area's mix of {listed(strata)}, so that cannot explain a difference."
        )
    if age := age_words(fit, choice):
        sentences.append(f"{age} An area may differ just because its people are older or younger.")
    if used := sorted(fit.study.design.variables_of() - {*fit.study.spec.strata, fit.facts["reading"]["id"], "id"}):
        sentences.append(
            f"The model uses {listed([labelled(name, labels) for name in used])} to estimate each {risk}, but does not "
            f"take {'their' if len(used) > 1 else 'its'} effect out."
        )
    return " ".join(sentences)


def labelled(text: str, labels: Labelling) -> str:
    """A variable or a term of the formula, in the publisher's words. The levels in its brackets stay."""
    if not labels or text in labels:
        return labels[text] if labels else text
    names = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    return re.sub(rf"(?<![\w.])(?:{names})(?![\w.(])", lambda found: labels[found[0]], text)


def warn_of_unused_labels(labels: Labelling, fits: Sequence[FitData], *others: object) -> None:
    """It is no refusal, since one set of labels may serve the pages of several models."""
    known = [name for name in others if isinstance(name, str)]
    for fit in fits:
        known += [*fit.study.design.variables_of(), *fit.study.design.names, *fit.study.spec.strata]
    for name in sorted((labels or {}).keys() - set(known)):
        Notes().add(f"The label of {name!r} is not used, since that is no variable here.{suggestion(name, known)}")


def paragraphs(notes: str | Sequence[str] | None) -> list[str]:
    texts = [notes] if isinstance(notes, str) else notes or []
    return [paragraph for text in texts for paragraph in re.split(r"\n\s*\n", text.strip())]


def are_years(times: np.ndarray | None, step: int | None = None) -> bool:
    """Whether the times are numbers that seem to be years, and that many apart."""
    if times is None or times.dtype.kind == "M" or not 1000 < times[0] <= times[-1] < 3000:
        return False
    return step is None or bool(np.diff(times).min(initial=step + 1) == step)


def listed(words: tuple[str, ...] | list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def rounded(value: float, digits: int = 3) -> str:
    """To some significant figures, and with no exponent."""
    return f"{float(f'{value:.{digits}g}'):,.12f}".rstrip("0").rstrip(".")


def decimals_beside_one(bound: float) -> int:
    """The fewest decimals, from 2, that show on which side of 1 a bound lies. Its class depends on that."""
    return next((decimals for decimals in range(2, 9) if round(bound, decimals) != 1), 2)
