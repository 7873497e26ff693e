"""Age bands as people write them, and the standard populations that weight them."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from math import inf
from typing import NamedTuple

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.inputs.times.periods import MONTHS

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

# Words are matched without their accents. Where none is known, a band's neighbours settle its meaning.
_NAME = re.compile(
    r"\b(?:ages?|age(?:gr|band|cat|cl)\w*|edad\w*|idade|\w*etari[ao]|eta|alter\w*|leeftijd\w*|alder\w*|wiek|ika|umur)\b"
)
_UP_TO = re.compile(
    r"<=|\u2264|\b(?:up to|le|hasta|ate|fino|jusqu)\b"
    r"|\d.*\b(?:under|younger|less|below|menos|moins|meno|junger|jonger)\b"
)
_UNDER = re.compile(
    r"<|\u672a\u6e80|\b(?:under|u|less|below|lt|menos|menor(?:es)?|moins|meno|unter|onder|jonger|alle|ponizej)\b"
)
_FROM = re.compile(
    r"\+|>=|\u2265|\u4ee5\u4e0a|\d ?[-.]$|\b(?:ge|ab) \d"
    r"|\d.*\b(?:over|older|above|more|up|upwards|plus|mas|mais|piu|oltre|alter|mehr|ouder|meer|wiecej|w)\b"
)
_OVER = re.compile(r">|\b(?:over|above|older|gt|uber|mayor(?:es)?|mas|mais|plus|oltre)\b")
_UNITS = {
    re.compile(r"\b(?:months?|mes(?:es)?|mois|monate?)\b"): 12,
    re.compile(r"\b(?:weeks?|semanas?)\b"): 52,
    re.compile(r"\b(?:days?|dias?|jours?|tage?)\b"): 365,
}
_MONTH = re.compile(rf"\b({'|'.join(month[:3] for month in MONTHS)})\b")
_OLDEST = 110  # A band that ends here or later has no end.
_NEAR = 0.02  # years, by which days and months fail to meet
_MOST_CODES = 25

Level = str | int


class Band(NamedTuple):
    """Ages from ``start`` to just under ``stop``."""

    start: float
    stop: float

    def holds(self, other: "Band") -> bool:
        return self != other and self.start <= other.start and other.stop <= self.stop


def _plain(text: str) -> str:
    letters = "".join(sign for sign in unicodedata.normalize("NFKD", text) if not unicodedata.combining(sign))
    letters = re.sub(r"\d", lambda digit: str(int(digit[0])), letters)  # of any script
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[a-zA-Z])(?=\d)|(?<=\d)(?=[a-zA-Z])|_", " ", letters)
    return " ".join(spaced.lower().split())


def names_ages(name: str) -> bool:
    return bool(_NAME.search(_plain(name)))


def parse_band(level: Level) -> Band | None:
    """A number with no word that is known is one year of age."""
    text = re.sub(r"(?<=\d)\.0\b(?=[,)\]])", "", _plain(str(level)))
    text = re.sub(r"^\(-[\d.]+,", "[0,", text)  # as pandas.cut includes 0
    if _MONTH.search(text):  # A spreadsheet makes 5-9 the fifth of September, or May 2009.
        text = _MONTH.sub(lambda found: str([month[:3] for month in MONTHS].index(found[1]) + 1), text)
        text = "-".join(sorted(re.findall(r"\d+", text), key=int))
    digits = re.findall(r"[0-9]+", re.sub(r"^(\D*\d\d)(\d\d\D*)$", r"\1-\2", text) if _is_run(text) else text)
    if not 0 < len(digits) < 3 or max(map(len, digits)) > 3:
        return None
    first, last = int(digits[0]), int(digits[-1])
    if len(digits) == 2:
        is_half_open = (text[0] == "[" and text[-1] == ")") or bool(_UNDER.search(text))
        start, stop = first + (text[0] == "(" and text[-1] == "]" and first > 0), last + float(not is_half_open)
    elif _FROM.search(text) or "inf" in text:
        start, stop = first + (text[0] == "(" and first % 5 == 4), inf
    elif _UP_TO.search(text) or _UNDER.search(text):
        start, stop = 0, first + bool(_UP_TO.search(text))
    elif _OVER.search(text):
        # "Over 84" follows 80-84. So, loosely, does "over 85".
        start, stop = first + (first % 5 == 4), inf
    else:
        start, stop = first, first + 1
    per_year = next((size for unit, size in _UNITS.items() if unit.search(text)), 1)
    start_age, stop_age = start / per_year, stop / per_year
    return Band(start_age, inf if stop_age >= _OLDEST else stop_age) if start < stop and start_age <= _OLDEST else None


def _is_run(text: str) -> bool:
    """Whether four digits are two ages, as in 0509."""
    found = re.fullmatch(r"\D*(\d\d)(\d\d)\D*", text)
    return found is not None and int(found[1]) % 5 < 2 and int(found[2]) % 5 == 4


def parse_bands(levels: Sequence[Level]) -> list[Band | None]:
    """The bands of one column, each read in the light of the others."""
    bands = [parse_band(level) for level in levels]
    order = sorted((index for index, band in enumerate(bands) if band), key=lambda index: bands[index] or ())
    known = list(filter(None, (bands[index] for index in order)))
    if len(known) < 2:
        return bands
    starts = [band.start for band in known]
    wordings = [re.sub(r"\d+", "", str(levels[index])) for index in order]
    is_single = [
        len(re.findall(r"\d+", str(levels[index]))) == 1 and band.stop == band.start + 1
        for index, band in zip(order, known, strict=True)
    ]
    ranges = [band for band, single in zip(known, is_single, strict=True) if not single and band.stop < inf]
    # In 0-5, 5-10 the upper ends are left out.
    is_half_open = len(ranges) > 1 and sum(band.stop - 1 in starts[1:] for band in ranges) > sum(
        band.stop in starts for band in ranges
    )
    are_lower_bounds = all(is_single[:-1]) and len(set(wordings[:-1])) == 1 and np.median(np.diff(starts)) > 1
    for place, (index, band) in enumerate(zip(order, known, strict=True)):
        start, stop = band
        is_last = place == len(known) - 1
        if are_lower_bounds:
            stop = inf if is_last else starts[place + 1]
        elif is_half_open and band in ranges and len(re.findall(r"\d+", str(levels[index]))) == 2:
            stop -= 1
        elif is_single[place] and place == 0 and starts[1] == start > 0 and wordings[0] != wordings[1]:
            start, stop = 0, start
        elif is_single[place] and place == 0 and starts[1] == stop and stop % 5 == 0 and not is_single[1]:
            start = 0 if wordings[0] else start  # as in "-4"
        elif is_single[place] and is_last:
            is_like_the_rest = is_single[-2] and wordings[-2] == wordings[-1]
            start += start == known[-2].stop - 1 and not is_half_open and known[-2].start < start
            stop = stop if is_like_the_rest and stop % 5 == 0 and stop < 100 else inf
        bands[index] = Band(start, stop)
    return bands


def age_bands(column: str, levels: Sequence[Level]) -> list[Band | None]:
    """As ``parse_bands``, but all None for a column that holds no ages, such as one of codes for the sexes."""
    ranges = sum(band is not None and band.stop - band.start > 1 for band in map(parse_band, levels))
    return parse_bands(levels) if names_ages(column) or 2 * ranges > len(levels) else [None] * len(levels)


def parts_of(whole: Band, bands: Sequence[Band | None]) -> list[int]:
    """The positions of the fewest bands that fill one, or none."""
    parts: list[int] = []
    age = whole.start
    while age < whole.stop - _NEAR:
        following = {
            band.stop: index
            for index, band in enumerate(bands)
            if band and abs(band.start - age) < _NEAR and age < band.stop <= whole.stop
        }
        if not following:
            return []
        age = max(following)
        parts.append(following[age])
    return parts


def standard_weights(standard: str, column: str, levels: Sequence[Level]) -> tuple[Floats, Ints, Band]:
    """The standard's people in groups of a column's distinct ages, each level's group, and the ages that they span.

    A group is one band as wide as the standard's or wider, or the finer ones within one of its bands. The levels
    must adjoin, but need not span all ages, since a rate for ages 0 to 74 is standardised over those.
    """
    advice = "Regroup the ages, or give standard= your own weights by stratum."
    parsed = parse_bands(levels)
    if unread := [level for level, band in zip(levels, parsed, strict=True) if band is None]:
        if any(re.search(r"\d{4}|/", str(level)) for level in unread):
            advice = "A spreadsheet may have made dates of them: save that column as text."
        raise InputError(
            f"{standard!r} needs age bands such as '0-4', 'Under 1' or '85+', but {column!r} has "
            f"{first_few(map(repr, unread))}. {advice}"
        )
    if all(str(level).isdecimal() for level in levels) and max(map(int, levels)) < min(len(levels) + 1, _MOST_CODES):
        raise InputError(
            f"The ages {first_few(sorted(levels))} of {column!r} may be years or the numbers of bands. Write them as "
            "'1 year' or as '0-4', or give standard= your own weights by stratum."
        )
    bands = list(filter(None, parsed))
    order = sorted(range(len(bands)), key=bands.__getitem__)
    for earlier, later in pairwise(order):
        if abs(gap := bands[later].start - bands[earlier].stop) > _NEAR:
            fault = "leave a gap" if gap > 0 else "overlap"
            raise InputError(f"The ages {levels[earlier]!r} and {levels[later]!r} of {column!r} {fault}. {advice}")
    people = np.array(STANDARDS[standard], dtype=float)
    edges = np.array([0, 1, *range(5, 5 * len(people) - 5, 5), inf])
    starts: Floats = np.array([band.start for band in bands])
    stops: Floats = np.array([band.stop for band in bands])
    first = np.searchsorted(edges, starts, side="right") - 1
    last = np.searchsorted(edges, stops) - 1
    starts_inside = (starts != edges[first]) & ((last > first) | (starts == starts.min()))
    stops_inside = (stops != edges[last + 1]) & np.where(stops == stops.max(), stops < 100, last > first)
    if (cut := starts_inside | stops_inside).any():
        raise InputError(
            f"The ages {first_few(repr(levels[index]) for index in order if cut[index])} of {column!r} cannot be "
            f"matched to {standard!r}, whose bands are under 1, 1-4, 5-9 and so on to {edges[-2]:g}+. {advice}"
        )
    _, heads, group = np.unique(first, return_index=True, return_inverse=True)
    weights = np.array([people[first[head] : last[head] + 1].sum() for head in heads])
    return weights, group, Band(starts.min(), edges[last.max() + 1])
