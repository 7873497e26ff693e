"""What the author of an atlas chooses, checked before anything is computed."""

import re
from dataclasses import dataclass

from sdalgcp_dask import limits
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.results.protection import HIDE_BELOW, check_hide_below

_LONGEST_TEXT = 2000


def check_text(name: str, text: object) -> None:
    if text is not None and (not isinstance(text, str) or not text.strip()):
        raise InputError(f"{name} must be some text, not {text!r}.")
    if isinstance(text, str) and len(text) > _LONGEST_TEXT:
        raise InputError(f"{name} has {len(text):,} characters, and can have at most {_LONGEST_TEXT:,}.")


@dataclass(frozen=True)
class AtlasOptions:
    title: str | None = None
    period: str | None = None
    source: str | None = None
    outcome: str = "cases"
    unit: str | None = None
    per: float | None = None
    hide_below: int | None = HIDE_BELOW

    def __post_init__(self) -> None:
        for name in ("title", "period", "source", "unit"):
            check_text(name, getattr(self, name))
        check_text("outcome", self.outcome or "")
        if self.unit is not None and re.search(r"\bper\s*\d|^\s*(per\b|\d)", self.unit, re.IGNORECASE):
            raise InputError(
                f"unit says what the exposure counts, and cannot be {self.unit!r}. For deaths per 100,000 people, "
                "give outcome='deaths', per=100000 and unit='people'."
            )
        if self.per is not None:
            limits.positive_number(self.per, "per")
        check_hide_below(self.hide_below)
