"""What a table's mapping may say about it, the columns that a call names, and the table once it is open."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.core.arrays import Bools, Ints
from sdalgcp_dask.errors import InputError, first_few, suggestion

WESTERN = "Windows-1252"
FILL_DOWN = "If a label stands only in the first row of its block, as in merged cells, fill it down."
# A raised 2 or 3 in a name is more often a unit's power.
_NOTE_ON_NAME = re.compile(r"(?<=\S)(?:\s*[\[(]notes? [\d, ]+[\])]|\s*[*\u2020\u00b9])+$")
_LONGEST_NAME = 500
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?")
_CHOICES = {"decimal": (".", ","), "dated": ("start", "end"), "unmatched": ("refuse", "drop")}


@dataclass(frozen=True)
class TableKeys:
    path: Any
    id: str | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    time_format: str | list[str] | None = None  # for a list of cases, perhaps a pattern and then a period
    where: Mapping[str, Any] = field(default_factory=dict)
    unmatched: str = "refuse"
    wide: str | None = None
    count: str | None = None
    dated: str | None = None
    as_is: tuple[str, ...] = ()

    def keeping(self, chosen: Mapping[str, Any]) -> "TableKeys":
        """Only the rows with exactly these values: another that differs in case has a fit of its own."""
        return replace(self, where={**self.where, **chosen}, as_is=(*self.as_is, *chosen))

    def allow(self, what: str, *allowed: str) -> None:
        """Refuse the keys about a file's format that this one has no use for."""
        for key in ("sheet", "encoding", "separator"):
            if key not in allowed and getattr(self, key) is not None:
                raise InputError(f"The key {key!r} has no meaning for {what}. Leave it out.")


def table_keys(source: Any, what: str) -> TableKeys:
    """From a mapping, or from the table or path alone."""
    if isinstance(source, xr.Dataset) or not isinstance(source, Mapping):
        return TableKeys(source)
    known = [each.name for each in fields(TableKeys)]
    if "path" not in source:
        raise InputError(f"{what}: a mapping needs 'path'. For a mapping of columns, give pandas.DataFrame(...).")
    given = {key: value for key, value in source.items() if value is not None or key == "path"}
    for key, value in given.items():
        if key not in known:
            raise InputError(f"{what}: unknown key {key!r}.{suggestion(key, known)}")
        if expected := _fault(key, value):
            raise InputError(f"{what}: {key!r} must be {expected}, not {value!r}.")
    if "count" in given and "wide" in given:
        raise InputError(f"{what}: 'count' is for a row for each case, and 'wide' for columns of counts. Give one.")
    if isinstance(given.get("time_format"), list | tuple):
        if "count" not in given:
            raise InputError(f"{what}: a pattern and a period in 'time_format' are for cases, with 'count'.")
        given["time_format"] = list(given["time_format"])
    names = given.get("as_is", ())
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{what}: 'as_is' must be a list of columns, not {names!r}.")
    given["as_is"] = tuple(names)
    return TableKeys(**given)


def listed_keys(source: Any, what: str) -> list[TableKeys]:
    """From one table, or from a list of them."""
    if not isinstance(source, list | tuple):
        return [table_keys(source, what)]
    if not source:
        raise InputError(f"{what} is an empty list.")
    return [table_keys(each, what) for each in source]


def _fault(key: str, value: Any) -> str | None:
    """What the value should have been, if it is not."""
    if key in ("path", "as_is") or (key == "sheet" and type(value) is int):
        return None
    if key == "where":
        named = isinstance(value, Mapping) and all(isinstance(name, str) for name in value)
        return None if named else "a mapping of columns to the values to keep"
    if key == "time_format" and isinstance(value, list | tuple):
        is_pair = len(value) == 2 and all(isinstance(each, str) for each in value)
        return None if is_pair else "text, or a pattern and a period such as ['%d/%m/%y', 'month']"
    if not isinstance(value, str) or not value:
        return "text"
    if key == "separator" and (len(value.encode()) > 1 or value in '"\r\n' or value.isalnum()):
        return "one sign, such as ';' or a tab"
    if key in _CHOICES and value not in _CHOICES[key]:
        return " or ".join(map(repr, _CHOICES[key]))
    if key == "encoding":
        try:
            "a".encode(value)
        except (LookupError, UnicodeError):
            return "the name of an encoding, such as 'utf-8' or 'cp1250'"
    return None


@dataclass(frozen=True)
class Roles:
    """The columns that a call names. The counts are the first of ``variables``."""

    id: str | None
    time: tuple[str, ...]
    strata: tuple[str, ...]
    variables: list[str]
    claimed: Mapping[str, str] = field(default_factory=dict)  # the names that have another source, and what that is
    exposures: Collection[str] = ()

    def wanted(self, keys: TableKeys | None = None) -> set[str]:
        """The names that the polygons' header may have, or that of a table with these keys."""
        keys = keys or TableKeys(None)
        return {*self.variables, *keys.where, *filter(None, [keys.id or self.id]), *self.time, *self.strata}


@dataclass(frozen=True)
class Table:
    """``what`` names the source in messages, and ``account`` says how it was understood."""

    frame: pd.DataFrame
    what: str
    delimiter: str | None = None
    padded: bool = False  # a Dataset, which can only show an absent row as NaN
    decimal: str | None = None
    time_format: str | None = None
    guessed_encoding: str | None = None
    unlabelled: tuple[str, ...] = ()  # a Dataset's dimensions that have no coordinate
    lines: Ints | None = None  # each row's number in the source
    parts: Ints | None = None  # each row's file, if several are stacked
    ragged: Ints | None = None  # the length of each row that does not fit the header, and else 0
    account: tuple[str, ...] = ()
    as_is: tuple[str, ...] = ()  # the columns that are meant as they stand, however odd they look
    dated: str | None = None
    lists_cases: bool = False  # each row is one case
    counted_by: str | None = None  # the period in which the cases are counted, if ``time_format`` is their pattern
    # The times of the cases that 'where' left out. The index has a level for each of its columns: whether that did so.
    unchosen: pd.DataFrame | None = None
    whole: pd.DataFrame | None = None  # the times of the table that this is one value's part of
    codes: Mapping[str, pd.Series] = field(default_factory=dict)  # behind a Stata file's labels, in all its rows

    def __contains__(self, name: object) -> bool:
        return name in self.frame.columns or (name is not None and name in self.frame.index.names)

    def among(self, names: Iterable[str]) -> tuple[str, ...]:
        """Those of the names that it has."""
        return tuple(name for name in names if name in self)

    def with_columns(self, columns: Mapping[str, Any]) -> "Table":
        return replace(self, frame=self.frame.assign(**columns))

    def recased(self, names: Collection[str]) -> "Table":
        """With a column renamed to each of these names that it alone matches but for case, or for a footnote."""
        renames = {}
        for name in names:
            alike = [column for column in self.frame.columns if str(column).lower() == name.lower()]
            alike = alike or [column for column in self.frame.columns if plain_name(column) == name.lower()]
            if name not in self and len(alike) == 1 and alike[0] not in names:
                renames[alike[0]] = name
        return replace(self, frame=self.frame.rename(columns=renames)) if renames else self

    def column(self, name: str) -> pd.Series:
        if name not in self:
            known = self.frame.columns
            raise InputError(
                f"There is no column {name!r} in {self.what}.{suggestion(name, known)}{self.encoding_advice(known)}"
            )
        if name not in self.frame.columns:
            return pd.Series(self.frame.index.get_level_values(name))
        if (self.frame.columns == name).sum() > 1:
            raise InputError(f"More than one column of {self.what} is named {name!r}.")
        return self.frame[name].reset_index(drop=True)

    def take(self, positions: Ints) -> "Table":
        """These rows, which keep their numbers in messages."""
        lines = positions + 1 if self.lines is None else self.lines[positions]
        ragged = None if self.ragged is None else self.ragged[positions]
        parts = None if self.parts is None else self.parts[positions]
        return replace(self, frame=self.frame.iloc[positions], lines=lines, parts=parts, ragged=ragged)

    def read_with(self, keys: TableKeys) -> "Table":
        """With the keys that say how its cells are meant."""
        stated = {name: getattr(keys, name) for name in ("decimal", "time_format", "dated", "as_is")}
        if isinstance(keys.time_format, list):
            stated["time_format"], stated["counted_by"] = keys.time_format
        return replace(self, lists_cases=keys.count is not None, **stated)

    def doubt(self, name: str, fault: str) -> None:
        """Refuse what is probably a slip in this column, unless the user has said that it is meant."""
        if name not in self.as_is:
            raise InputError(
                f'{fault} If all is as it is meant, give {self.what} as {{"path": ..., "as_is": ["{name}"]}}.'
            )

    def noting(self, line: str) -> "Table":
        return replace(self, account=(*self.account, line))

    def rows_named(self, chosen: Bools) -> str:
        """As a spreadsheet numbers them if the source is a sheet, and else from the first row of data."""
        positions = np.flatnonzero(chosen)
        numbers = positions + 1 if self.lines is None else pd.unique(self.lines[positions])
        return f"{'data rows' if self.ragged is None else 'rows'} {first_few(numbers)}"

    def cells_of(self, position: int | np.integer) -> list[Any]:
        return self.frame.iloc[position].dropna().tolist()

    def require_even(self, chosen: Bools | bool = True) -> None:
        """Refuse a row with too few or too many cells, since they may have slid into other columns."""
        if self.ragged is None or self.lines is None:
            return
        for position in np.flatnonzero((self.ragged > 0) & chosen)[:1]:
            width = self.frame.shape[1]
            length = self.ragged[position]
            raise InputError(
                f"Row {self.lines[position]} of {self.what} has {length}{' or more' * int(length > width + 1)} cells, "
                f"but its header has {width}: {first_few(self.cells_of(position))}. Quote cells that hold the "
                "separator, or give the table's 'separator'."
            )

    def encoding_advice(self, texts: Iterable[object]) -> str:
        """A sentence, if some of these texts depend on a code page that was assumed."""
        accented = [text for text in texts if isinstance(text, str) and not text.isascii()]
        if self.guessed_encoding != WESTERN or not accented:
            return ""
        return (
            f" {self.what} is not Unicode, and was read as Western European: {first_few(accented, 3)}. If that is "
            "garbled, give the table's 'encoding', such as 'cp1250' (Central European) or 'cp1251' (Cyrillic)."
        )


def plain_name(name: Any) -> str:
    """A column's name in lower case, without a sign such as [note 1]."""
    return _NOTE_ON_NAME.sub("", str(name)[:_LONGEST_NAME].lower())


def looks_numeric(cell: Any) -> bool:
    return bool(_NUMBER.fullmatch(str(cell)))
