"""What a table's mapping may say about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import xarray as xr

from sdalgcp_dask.errors import InputError, suggestion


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
    given["as_is"] = _names_as_is(given, what)
    return TableKeys(**given)


def _names_as_is(given: Mapping[str, Any], what: str) -> tuple[str, ...]:
    names = given.get("as_is", ())
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{what}: 'as_is' must be a list of columns, not {names!r}.")
    return tuple(names)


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
    if key == "decimal" and value not in (".", ","):
        return "'.' or ','"
    if key == "dated" and value not in ("start", "end"):
        return "'start' or 'end'"
    if key == "unmatched" and value not in ("refuse", "drop"):
        return "'refuse' or 'drop'"
    if key == "encoding":
        try:
            "a".encode(value)
        except (LookupError, UnicodeError):
            return "the name of an encoding, such as 'utf-8' or 'cp1250'"
    return None
