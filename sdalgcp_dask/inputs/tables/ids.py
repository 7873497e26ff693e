"""Matching the ids of a table to those of the polygons, whether they are text or numbers."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Ints
from sdalgcp_dask.errors import InputError, first_few


def id_text(label: Any) -> str:
    if isinstance(label, (float, np.floating)) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, bytes):  # NetCDF's arrays of characters
        label = label.decode(errors="replace")
    return unicodedata.normalize("NFC", str(label).strip())


def loosely(text: str) -> str:
    """Without what a spreadsheet adds to a number, or takes from it, and with plain spaces."""
    number = re.fullmatch(r"""(?:="|')?0*(\d+)(?:[.,]0+)?"?""", text)
    return number[1] if number else re.sub(r'^="(.*)"$', r"\1", " ".join(text.split()))


def find_ids(labels: pd.Series, known: pd.Index, what: str) -> Ints:
    """The position among ``known`` of each label, and -1 for one that is missing or unknown."""
    codes, distinct = pd.factorize(labels)
    # Lists, since text that Arrow holds is slow to go through item by item.
    exact = {id_text(label): position for position, label in enumerate(known.tolist())}
    texts = [id_text(label) for label in distinct.tolist()]
    found = np.array([exact.get(text, -1) for text in texts], dtype=np.int64)
    if (found < 0).any() or labels.dtype.kind in "iuf":
        loose: dict[str, list[int]] = {}
        for text, position in exact.items():
            loose.setdefault(loosely(text), []).append(position)
        for index in np.flatnonzero((found < 0) | (labels.dtype.kind in "iuf")):
            options = loose.get(loosely(texts[index]), [-1])
            if len(options) > 1:
                raise InputError(f"The id {texts[index]} in {what} could be any of {first_few(known[options])}.")
            found[index] = options[0]
    return np.append(found, -1)[codes]
