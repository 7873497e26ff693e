"""What the atlas says of one fit: its rates, its reference, and what its figures allow for."""

import re
from dataclasses import dataclass
from functools import cached_property

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.references import ReferenceChoice
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.outputs import words
from sdalgcp_dask.outputs.atlas.options import AtlasOptions
from sdalgcp_dask.outputs.atlas.packing import COUNT_DIGITS
from sdalgcp_dask.outputs.periods import step_of

_TIME_UNITS = "hour|day|week|month|quarter|year|time|expected"  # with these, a rate is not for one step of a series


@dataclass(frozen=True)
class Wording:
    fit: FitData
    reference: ReferenceChoice
    standard: str | None  # the population that rates are standardised to
    options: AtlasOptions

    def warn_of_doubts(self) -> None:
        if not self.fit.facts["converged"]:
            Notes().add(f"The fit {self.fit.name!r} did not converge, and its atlas says so. Do not publish it.")
        if doubt := self._doubt_of_unit():
            Notes().add(
                f"The atlas gives rates {self._denominator}, but {doubt}. Leave unit out, unless the offset "
                f"of {self.fit.name!r} does count {self.options.unit}."
            )

    @property
    def _unit_of_offset(self) -> str:
        """Trials are no offset, so any unit suits them."""
        return "" if self.fit.study.family.has_trials else (self.options.unit or "").lower()

    def _doubt_of_unit(self) -> str | None:
        if not self._unit_of_offset or "expected" in self._unit_of_offset:
            return None
        if not self.fit.study.data.log_exposure.any():
            return "the formula has no offset"
        is_expected = words.has_expected_offset(self.fit, self.reference)
        return "the offset seems to be an expected count" if is_expected else None

    @property
    def per(self) -> float:
        return float(self.options.per or self.fit.study.family.per or 100_000)

    @property
    def _denominator(self) -> str:
        return f"per {words.rounded(self.per, COUNT_DIGITS)} {self.options.unit or self.fit.study.family.exposure_unit}"

    @cached_property
    def rates(self) -> dict[str, str]:
        """The label of each rate that is shown. With no unit, the exposure may well be an expected count."""
        family = self.fit.study.family
        rates = {}
        if self.options.unit or self.options.per or family.per:
            rates["rate"] = f"{family.rate_heading} {self._denominator}"
        if self.standard is not None:
            rates["standardised_rate"] = f"Standardised rate {self._denominator}"
        return rates

    def against(self, reference: ReferenceChoice, rate: float) -> dict[str, object]:
        """A reference in a sentence, and on its button."""
        is_stated = "rate" in self.rates or not isinstance(reference, str)
        text = f"{words.rounded(rate * self.per)} {self.options.outcome} {self._denominator}"
        step = step_of(self.fit.times)
        if step and self._unit_of_offset and not re.search(_TIME_UNITS, self._unit_of_offset):
            text += f" a {step}"
        period = step or ("year" if words.are_years(self.fit.times, step=1) else "period")
        buttons = {"time": f"Same {period}", "overall": f"All {period}s", "expected": "Expected"}
        return {
            "reference": words.reference_words(self.fit, reference, text if is_stated else None, self.options.labels),
            "comparison": buttons[reference] if isinstance(reference, str) else "Fixed rate",
            "isSameTime": words.is_named(reference, "time"),
        }

    def data(self) -> dict[str, object]:
        fit = self.fit
        kind = "spatially smoothed " * fit.study.spec.spatial + fit.study.family.title
        model = f"The estimates come from a {kind} model: {fit.facts['formula']}."
        return {
            "rates": [{"name": name, "label": text, "heading": _heading(text)} for name, text in self.rates.items()],
            "allowance": words.age_words(fit, self.reference),
            "model": model + (f" Rates are standardised to {self.standard}." if self.standard else ""),
            "isConverged": bool(fit.facts["converged"]),
        }


def _heading(label: str) -> str:
    return "_".join(re.findall(r"[\w.]+", label.lower().replace(",", "")))
