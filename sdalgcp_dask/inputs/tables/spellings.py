"""A cell or a header as text, so that values of any type can be compared, and whether it spells a time or a total."""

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
_TOTAL = re.compile(
    r"(?:.*\W)?(?:(?:sub)?totals?|totale|totaal|totalt|insgesamt|gesamt|summe|razem|og\u00f3\u0142em|celkem"
    r"|\u0438\u0442\u043e\u0433\u043e|\u0432\u0441\u0435\u0433\u043e|\u5408\u8a08|\u5408\u8ba1)(?:\W.*)?"
    r"|(?:sum|overall|ensemble|all|all (?!saints|hallows|souls)\w+)\W*",
    re.IGNORECASE,
)


def spelling_of(cell: Any) -> str:
    return time_label(pd.Timestamp(cell).isoformat()) if isinstance(cell, date | np.datetime64) else id_text(cell)


def spells_time(text: str) -> bool:
    return bool(_DATE.fullmatch(text)) or is_period(text) or span_of(text) is not None


def is_total(cell: Any) -> bool:
    return isinstance(cell, str) and len(cell) < 80 and bool(_TOTAL.fullmatch(cell.strip()))
