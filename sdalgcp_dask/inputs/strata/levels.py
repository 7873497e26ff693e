"""The levels of ``vary_by``, which are ages if they read as such."""

from collections.abc import Sequence

import numpy as np

from sdalgcp_dask.core import limits
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.strata.ages import names_ages, parse_bands
from sdalgcp_dask.inputs.strata.reading import Label
from sdalgcp_dask.spec.terms import Levels

_FEWEST_AGES = 3
_YEARS = 5  # of age that share a map, where the bands are too many for one each


def levels_of(column: str | None, names: Sequence[str], labels: Sequence[Label]) -> Levels:
    if column is None:
        return Levels()
    levels = list(dict.fromkeys(label[names.index(column)] for label in labels))
    if len(levels) < 2:
        raise InputError(f"vary_by needs several levels, but {column!r} has only {levels[0]!r}.")
    bands = [band for band in parse_bands(levels) if band is not None]
    # Plain numbers are as likely to be codes, unless the column's name says otherwise.
    has_ranges = any(isinstance(level, str) and not level.isdecimal() for level in levels)
    is_ordered = len(set(bands)) == len(levels) >= _FEWEST_AGES
    if not is_ordered or not (names_ages(column) or (has_ranges and sum(b.stop - b.start > 1 for b in bands) > 1)):
        limits.require_at_most(len(levels), limits.OUTCOMES, f"levels of {column!r} with a map each", "Merge some.")
        return Levels(column, tuple(map(str, levels)))
    starts, stops = np.array(bands).T
    # The open band is taken to be as wide as most.
    stops = np.where(np.isfinite(stops), stops, starts + np.median((stops - starts)[np.isfinite(stops)]))
    texts = np.array(list(map(str, levels)))
    middles = (starts + stops) / 2
    if len(levels) <= limits.AGES:
        return Levels(column, tuple(texts.tolist()), tuple(middles.tolist()))
    # Single years of age keep their own baselines, but their maps would hardly differ.
    shared = [starts // _YEARS == each for each in np.unique(starts // _YEARS)]
    names = tuple(f"{texts[own][0]} to {texts[own][-1]}" for own in shared)
    members = tuple(tuple(texts[own].tolist()) for own in shared)
    return Levels(column, names, tuple(float(middles[own].mean()) for own in shared), members)
