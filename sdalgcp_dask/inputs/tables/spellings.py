"""A cell or a header as text, so that values of any type can be compared and shown."""

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.inputs.tables.ids import id_text
from sdalgcp_dask.inputs.times.periods import is_period
from sdalgcp_dask.inputs.times.reading import time_label
from sdalgcp_dask.inputs.times.spans import span_of

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d+(?:[-/.]\d+){{0,2}}(?:[T ]\d\d:[\d:.]+Z?)?|(?:\d\d?[- ])?{_MONTH}[- ]?(?:\d\d?,? )?\d\d(?:\d\d)?",
    re.IGNORECASE,
)


def spelling_of(cell: Any) -> str:
    return time_label(pd.Timestamp(cell).isoformat()) if isinstance(cell, date | np.datetime64) else id_text(cell)


def spells_time(text: str) -> bool:
    return bool(_DATE.fullmatch(text)) or is_period(text) or span_of(text) is not None
