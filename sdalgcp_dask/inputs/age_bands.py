"""Age bands as people write them, and the standard populations that weight them."""

import re
from collections.abc import Sequence
from itertools import pairwise
from math import inf
from typing import NamedTuple

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.inputs.strata import Level

# The people under 1, from 1 to 4, and then in bands of five years. The last band has no end.
STANDARDS = {
    "esp2013": (
        *(1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000),
        *(7000, 6500, 6000, 5500, 5000, 4000, 2500, 1500, 800, 200),
    ),
    "who2000": (
        *(17917, 70652, 86870, 85970, 84670, 82171, 79272, 76073, 71475, 65877, 60379),
        *(53681, 45484, 37187, 29590, 22092, 15195, 9097, 4398, 1500, 400, 50),
    ),
    "us2000": (
        *(13818, 55317, 72533, 73032, 72169, 66478, 64529, 71044, 80762, 81851),
        *(72118, 62716, 48454, 38793, 34264, 31773, 26999, 17842, 15508),
    ),
}
_DRESSING = re.compile(r"(?<![a-z])(?:age[ds]?|group|years?|yrs?|y|old|of)(?![a-z])")
_AGE = r"(\d{1,3})"
_BETWEEN = re.compile(rf"{_AGE} ?(?:[-~\u2010-\u2015\u2212 ]|to|through|t|\.\.) ?{_AGE}")
_HALF_OPEN = re.compile(rf"\[{_AGE}(?:\.0)?, ?(\d{{1,3}}|inf)(?:\.0)?\)")
_UNDER = re.compile(rf"(?:<|under|less than|below|lt) ?{_AGE}")
_UP_TO = re.compile(rf"(?:<=|\u2264|up to|le) ?{_AGE}|{_AGE} (?:and|or|&) (?:under|younger|less|below)")
_FROM = re.compile(
    rf"(?:>=|\u2265|ge) ?{_AGE}|{_AGE} ?(?:[+-]|plus|(?:(?:and|or|&) ?)?(?:over|older|above|more|up(?:wards)?))"
)
_OVER = re.compile(rf"(?:>|over|above|older than) ?{_AGE}")
_OLDEST = 110  # A band that ends here or later has no end.


class Band(NamedTuple):
    """Ages from ``start`` to just under ``stop``."""

    start: float
    stop: float

    def holds(self, other: "Band") -> bool:
        return self != other and self.start <= other.start and other.stop <= self.stop


def parse_band(level: Level) -> Band | None:
    """A bare number is one year of age."""
    text = " ".join(_DRESSING.sub(" ", str(level).lower().replace("_", " ")).split())
    if match := _BETWEEN.fullmatch(text):
        return _band(int(match[1]), int(match[2]) + 1)
    if match := _HALF_OPEN.fullmatch(text):
        return _band(int(match[1]), float(match[2]))
    if match := _UNDER.fullmatch(text):
        return _band(0, int(match[1]))
    if match := _UP_TO.fullmatch(text):
        return _band(0, int(match[1] or match[2]) + 1)
    if match := _FROM.fullmatch(text):
        return _band(int(match[1] or match[2]), inf)
    if match := _OVER.fullmatch(text):
        # "Over 84" follows 80-84. So, loosely, does "over 85".
        return _band(int(match[1]) + (int(match[1]) % 5 == 4), inf)
    return _band(int(text), int(text) + 1) if re.fullmatch(_AGE, text) else None


def _band(start: float, stop: float) -> Band | None:
    return Band(start, inf if stop >= _OLDEST else stop) if start < stop else None


def standard_weights(standard: str, column: str, levels: Sequence[Level]) -> Floats:
    """The standard's people in each of a column's distinct age bands, which must adjoin.

    They need not span all ages, since a rate for ages 0 to 74 is standardised over those.
    """
    advice = "Regroup the ages, or give standard= your own weights by stratum."
    parsed = [parse_band(level) for level in levels]
    if unread := [level for level, band in zip(levels, parsed, strict=True) if band is None]:
        raise InputError(
            f"{standard!r} needs age bands such as '0-4', 'Under 1' or '85+', but {column!r} has "
            f"{first_few(map(repr, unread))}. {advice}"
        )
    bands = list(filter(None, parsed))
    people = np.array(STANDARDS[standard], dtype=float)
    starts = np.array([0, 1, *range(5, 5 * len(people) - 5, 5)])
    if cut := [level for level, band in zip(levels, bands, strict=True) if not set(band) <= {*starts, inf}]:
        if all(str(level).isdecimal() for level in levels):
            advice = "A bare number is one year of age. If it starts a band, write the band, as in '15-44'."
        raise InputError(
            f"The ages {first_few(map(repr, cut))} of {column!r} cannot be matched to {standard!r}, whose bands are "
            f"under 1, 1-4, 5-9 and so on to {starts[-1]}+. {advice}"
        )
    for (earlier, first), (later, second) in pairwise(sorted(zip(bands, map(repr, levels), strict=True))):
        if earlier.stop != later.start:
            fault = "overlap" if earlier.stop > later.start else "leave a gap"
            raise InputError(f"The ages {first} and {second} of {column!r} {fault}. {advice}")
    return np.array([people[(band.start <= starts) & (starts < band.stop)].sum() for band in bands])
