"""Numbers that the user gives stratum by stratum: a standard population's weights, or reference rates."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.sources import Key
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.inputs.strata.ages import STANDARDS, names_ages, parse_band, standard_weights
from sdalgcp_dask.inputs.strata.reading import Label, label_text, level_text

ByStratum: TypeAlias = Mapping[Key, object] | pd.Series
Standard: TypeAlias = str | ByStratum

_MOST_REORDERED = 4  # columns, whose orders are all tried
_SEX = re.compile(
    r"(?<![^\W\d_])(?:sex[eo]?s?|gender|g[e\u00e9]nero|sesso|geschlecht|geslacht|k(?:[\u00f6\u00f8o]|oe)n"
    r"|kj(?:[\u00f8o]|oe)nn|sukupuoli|p[l\u0142]e[c\u0107]|pohlav[i\u00ed]e?|spol|cinsiyet|kelamin"
    r"|\u043f\u043e\u043b|\u6027[\u522b\u5225]|\uc131\ubcc4)(?![^\W\d_])",
    re.IGNORECASE,
)
_SEXES = [
    set(pair.split())
    for pair in (
        *("f m", "m w", "female male", "females males", "men women", "boys girls", "hombre mujer", "hombres mujeres"),
        *("femenino masculino", "feminino masculino", "femmes hommes", "femmine maschi", "m\u00e4nnlich weiblich"),
    )
]


@dataclass(frozen=True)
class StandardWeights:
    weights: Floats  # (S,), which sum to 1
    description: str
    columns: tuple[str, ...]  # that the rates are standardised for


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


def read_standard(
    standard: Standard, names: Sequence[str], labels: Sequence[Label], people: Floats | None = None
) -> StandardWeights:
    """Strata that the standard does not tell apart share its weight as they do the map's ``people``, (S,).

    The two sexes share it equally, as official rates for persons have them.
    """
    check_standard(standard)
    if isinstance(standard, str):
        column = _column_of_ages(names, labels)
        named: Sequence[int] = [column]
        weights, group, description = _named_standard(
            standard.lower(), names[column], [each[column] for each in labels]
        )
    else:
        weights, group = match_strata(standard, names, labels, "standard")
        named = _columns_meant(standard, list(check_by_stratum(standard, "standard")), names, labels, "standard")
        description = "the given weights"
    shares = np.ones(len(labels)) if people is None else np.maximum(people, 1e-300)
    unnamed = [column for column in range(len(names)) if column not in named]
    levels = [{str(each[column]).lower() for each in labels} for column in range(len(names))]
    sexes = [column for column, name in enumerate(names) if _is_sex(name, levels[column])]
    for column in [column for column in unnamed if levels[column] == {"1", "2"} and not sexes]:
        Notes().add(
            f"The rates are not standardised for {names[column]!r}. If its levels 1 and 2 are the sexes, name that "
            "column 'sex', or give standard= weights for both columns."
        )
    for column in [column for column in sexes if column in unnamed][:1]:
        shares = _with_equal_sexes(shares, group, [each[column] for each in labels])
        unnamed.remove(column)
    shares = weights[group] * shares / np.bincount(group, shares)[group]
    columns = tuple(name for column, name in enumerate(names) if column not in unnamed)
    if unnamed:
        description += f", for {' and '.join(columns)} but not {' or '.join(names[column] for column in unnamed)}"
    return StandardWeights(shares / shares.sum(), description, columns)


def _is_sex(name: str, levels: set[str]) -> bool:
    return bool(_SEX.search(name)) or any(pair <= levels for pair in _SEXES)


def _with_equal_sexes(people: Floats, group: Ints, sexes: list[Any]) -> Floats:
    """In each group, the two largest levels become equal. Any other, such as "unknown", keeps its people."""
    sex = pd.factorize(pd.Series(sexes, dtype=object))[0]
    totals = np.zeros((group.max() + 1, sex.max() + 1))
    np.add.at(totals, (group, sex), people)
    both = np.argsort(totals.sum(axis=0))[-2:]
    halves = totals[:, both].mean(axis=1)[group]
    return np.where(np.isin(sex, both), people / totals[group, sex] * halves, people)


def _column_of_ages(names: Sequence[str], labels: Sequence[Label]) -> int:
    def likeness(column: int) -> tuple[bool, int]:
        bands = filter(None, map(parse_band, {label[column] for label in labels}))
        return names_ages(names[column]), sum(band.stop - band.start > 1 for band in bands)

    column = max(range(len(names)), key=likeness)
    if not any(likeness(column)) and len(names) > 1:
        return max(range(len(names)), key=lambda each: len({label[each] for label in labels}))
    return column


def _named_standard(standard: str, name: str, ages: list[Any]) -> tuple[Floats, Ints, str]:
    levels = list(dict.fromkeys(ages))
    weights, group, span = standard_weights(standard, name, levels)
    description = standard
    if weights.sum() < sum(STANDARDS[standard]):
        description += f", ages {span.start:g} {'and over' if span.stop == np.inf else f'to {span.stop - 1:g}'}"
        Notes().add(
            f"The strata do not span all ages, so the rates are standardised to {description}. They cannot be "
            "compared with rates for all ages."
        )
    return weights, group[[levels.index(age) for age in ages]], description
