"""What the author of an atlas chooses, checked before anything is computed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from sdalgcp_dask.analysis.protection import HIDE_BELOW, check_hide_below
from sdalgcp_dask.core.settings import Positive, Settings, passes, takes
from sdalgcp_dask.errors import InputError

_Words = Annotated[str, Field(pattern=r"\S")]
Caption = Annotated[_Words, Field(max_length=2000), takes("some text, of at most 2,000 characters")]
Paragraphs = Annotated[_Words | Sequence[_Words] | None, takes("some text, or a list of texts")]
Labels = Annotated[dict[str, _Words] | None, takes("a dict from the names of variables to words for them")]
Results = Annotated[
    Sequence[Annotated[str, Field(pattern="^(trends|life_expectancy)$")]] | None,
    takes("a list of 'trends' and 'life_expectancy'"),
]


def _without_number(unit: str) -> str:
    if re.search(r"\bper\s*\d|^\s*(per\b|\d)", unit, re.IGNORECASE):
        raise InputError(
            f"unit says what the exposure counts, and cannot be {unit!r}. For deaths per 100,000 people, "
            "give outcome='deaths', per=100000 and unit='people'."
        )
    return unit


@dataclass(frozen=True)
class AtlasOptions(Settings):
    title: Caption | None = None
    period: Caption | None = None
    source: Caption | None = None
    outcome: Caption = "cases"
    unit: Annotated[Caption, AfterValidator(_without_number)] | None = None
    per: Positive | None = None
    hide_below: Annotated[int | None, passes(check_hide_below)] = HIDE_BELOW
    notes: Paragraphs = None
    labels: Labels = None
    results: Results = None
    groups: Any = None
    places: Any = None
