"""What the author of an atlas chooses, checked before anything is computed."""

import re
from dataclasses import dataclass
from typing import Annotated

from pydantic import AfterValidator, Field

from sdalgcp_dask.analysis.protection import HIDE_BELOW, check_hide_below
from sdalgcp_dask.core.settings import Positive, Settings, passes, takes
from sdalgcp_dask.errors import InputError

Caption = Annotated[str, Field(pattern=r"\S", max_length=2000), takes("some text, of at most 2,000 characters")]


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
