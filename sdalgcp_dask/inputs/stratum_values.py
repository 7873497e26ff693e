"""Numbers that the user gives stratum by stratum: a standard population's weights, or reference rates."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, permutations
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.inputs.age_bands import STANDARDS, parse_band, standard_weights
from sdalgcp_dask.inputs.strata import Label, label_text, level_text
from sdalgcp_dask.sources import Key

ByStratum: TypeAlias = Mapping[Key, object] | pd.Series
Standard: TypeAlias = str | ByStratum

_MOST_REORDERED = 4  # columns, whose orders are all tried


def check_by_stratum(given: ByStratum, what: str) -> dict[tuple[str, ...], float]:
    """The numbers by their levels as text. A key is a level or a tuple of them, and mappings may be nested."""
    pairs = list(_flattened(given, ()))
    for key, value in pairs:
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise InputError(f"In {what}, {label_text(key)!r} must have a number from 0, not {value!r}.")
    values = {key: float(value) for key, value in pairs}
    if len(values) < len(pairs):
        keys = [key for key, _ in pairs]
        raise InputError(f"{what} gives {label_text(max(keys, key=keys.count))!r} more than once.")
    if not any(values.values()):
        raise InputError(f"{what} needs a positive number for at least one stratum.")
    if len(set(map(len, values))) > 1:
        raise InputError(f"Every key of {what} must name the same columns of the strata.")
    return values


def _flattened(given: ByStratum, outer: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in given.items():
        levels = (*outer, *map(level_text, key if isinstance(key, tuple) else [key]))
        if isinstance(value, Mapping):
            yield from _flattened(value, levels)
        else:
            yield levels, value


def match_strata(given: ByStratum, names: Sequence[str], labels: Sequence[Label], what: str) -> tuple[Floats, Ints]:
    """The given numbers, and each stratum's position among them. The keys may leave out some of the columns."""
    values = check_by_stratum(given, what)
    keys = list(values)
    columns = _columns_meant(given, keys, names, labels, what)
    own = [tuple(str(label[column]) for column in columns) for label in labels]
    faults = []
    if lacking := [key for key in dict.fromkeys(own) if key not in values]:
        faults.append(f"it lacks {first_few(repr(label_text(key)) for key in lacking)}")
    if unknown := [key for key in keys if key not in own and values[key]]:
        faults.append(f"the fit has no {first_few(repr(label_text(key)) for key in unknown)}")
    if faults:
        meant = first_few(repr(names[column]) for column in columns)
        raise InputError(f"{what} does not match the strata of {meant}: {', and '.join(faults)}.")
    return np.array(list(values.values())), np.array([keys.index(key) for key in own])


def _columns_meant(
    given: ByStratum, keys: list[tuple[str, ...]], names: Sequence[str], labels: Sequence[Label], what: str
) -> tuple[int, ...]:
    """Those that a Series' index names. Else those whose levels match most keys, in the strata's order if it serves."""
    if isinstance(given, pd.Series) and set(given.index.names) <= set(names):
        return tuple(names.index(str(name)) for name in given.index.names)
    width = len(keys[0])
    if width > len(names):
        raise InputError(f"The keys of {what} have {width} levels, but the strata are by {first_few(names)}.")
    choose = permutations if len(names) <= _MOST_REORDERED else combinations
    matches = {
        columns: len({tuple(str(label[column]) for column in columns) for label in labels}.intersection(keys))
        for columns in choose(range(len(names)), width)
    }
    best = [columns for columns, count in matches.items() if count == max(matches.values())]
    if matches[best[0]] and len(set(map(frozenset, best))) > 1:
        raise InputError(
            f"The keys of {what} match the levels of more than one of {first_few(names)}. Give a key for each "
            "combination, or a Series whose index is named after the column."
        )
    return best[0]


def check_standard(standard: Any) -> None:
    if isinstance(standard, Mapping | pd.Series):
        check_by_stratum(standard, "standard")
    elif not isinstance(standard, str) or standard.lower() not in STANDARDS:
        raise InputError(
            f"standard must be {first_few(map(repr, STANDARDS))}, or weights by stratum such as "
            f"{{'0-64': 0.8, '65+': 0.2}}, not {standard!r}.{suggestion(str(standard), STANDARDS)}"
        )


def read_standard(standard: Standard, names: Sequence[str], labels: Sequence[Label]) -> tuple[Floats, str]:
    """Each stratum's weight, which sum to 1, and the standard in words.

    Strata that the standard does not tell apart, such as the sexes in one age band, share its weight equally.
    """
    check_standard(standard)
    if isinstance(standard, str):
        weights, group, description = _named_standard(standard.lower(), names, labels)
    else:
        weights, group = match_strata(standard, names, labels, "standard")
        description = "the given weights"
    shares = weights[group] / np.bincount(group)[group]
    return shares / shares.sum(), description


def _named_standard(standard: str, names: Sequence[str], labels: Sequence[Label]) -> tuple[Floats, Ints, str]:
    def likeness(column: int) -> tuple[int, bool]:
        levels = {label[column] for label in labels}
        ranges = sum(parse_band(level) is not None and not str(level).isdecimal() for level in levels)
        return ranges, bool(re.search("age", names[column], re.IGNORECASE))

    candidates = [column for column in range(len(names)) if all(likeness(column))] or range(len(names))
    column = max(candidates, key=likeness)
    levels = list(dict.fromkeys(label[column] for label in labels))
    weights = standard_weights(standard, names[column], levels)
    bands = sorted(filter(None, map(parse_band, levels)))
    description = standard
    if weights.sum() < sum(STANDARDS[standard]):
        last = "and over" if bands[-1].stop == np.inf else f"to {bands[-1].stop - 1:g}"
        description += f", ages {bands[0].start:g} {last}"
        Notes().add(
            f"The strata do not span all ages, so the rates are standardised to {description}. They cannot be "
            "compared with rates for all ages."
        )
    return weights, np.array([levels.index(label[column]) for label in labels]), description
