"""A setting is declared by its type. Pydantic checks it, and its errors become the package's own sentences here."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from functools import cache
from typing import Annotated, Any, Required

import numpy as np
from pydantic import Field, GetPydanticSchema, PlainValidator, TypeAdapter, ValidationError, WrapValidator, with_config
from typing_extensions import TypedDict

from sdalgcp_dask.errors import InputError, suggestion, without_credentials

Keys = Mapping[str, Any]  # the type of each key
_UNKNOWN = ("extra_forbidden", "invalid_key")
_LONGEST_QUOTE = 200


def takes(words: str) -> WrapValidator:
    """The last part of a type, which completes "... must be". A NumPy scalar counts as its Python value."""

    def validate(value: Any, inner: Callable[[Any], Any]) -> Any:
        try:
            return inner(value.item() if isinstance(value, np.generic) else value)
        except ValidationError:
            raise ValueError(words) from None

    return WrapValidator(validate)


def passes(check: Callable[[Any], object]) -> PlainValidator:
    """For a setting that has a check of its own, which raises ``InputError``."""

    def validate(value: Any) -> Any:
        check(value)
        return value

    return PlainValidator(validate)


@cache
def whole(low: int, high: int) -> GetPydanticSchema:
    """For ``Annotated[int, whole(1, 10)]``."""
    kind = Annotated[int, Field(ge=low, le=high), takes(f"a whole number from {low:,} to {high:,}")]
    return GetPydanticSchema(lambda _, schema_of: schema_of.generate_schema(kind))


Flag = Annotated[bool, takes("True or False")]
Text = Annotated[str, takes("text")]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), takes("a positive, finite number")]


class Settings:
    """The base of a frozen dataclass whose fields are checked against their types."""

    _where = ""  # as messages name it

    def __post_init__(self) -> None:
        vars(self).update(checked(vars(self), keys_of(type(self)), self._where))


def keys_of(settings: Any) -> dict[str, Any]:
    return {field.name: field.type for field in fields(settings)}


def checked(given: Any, keys: Keys, where: str = "", needs: Collection[str] = (), context: Any = None) -> dict:
    """The keys that are given, as their types make them. ``context`` reaches the types' validators."""
    try:
        return _table(tuple(keys.items()), tuple(needs)).validate_python(given, context=context)
    except ValidationError as errors:
        # A misspelt key explains a missing one.
        raise _refusal(min(errors.errors(), key=lambda error: error["type"] not in _UNKNOWN), keys, where) from None


def checked_value(name: str, value: Any, kind: Any) -> Any:
    return checked({name: value}, {name: kind})[name]


@cache
def _table(keys: tuple[tuple[str, Any], ...], needs: tuple[str, ...]) -> TypeAdapter:
    types = {key: Required[kind] if key in needs else kind for key, kind in keys}
    table = TypedDict("table", types, total=False)  # type: ignore[misc]
    return TypeAdapter(with_config(strict=True, extra="forbid")(table))


def _refusal(error: Mapping[str, Any], keys: Keys, where: str) -> InputError:
    details = error.get("ctx", {})
    if isinstance(details.get("error"), InputError):
        return details["error"]
    key = error["loc"][0] if error["loc"] else None
    if error["type"] in _UNKNOWN:
        return InputError(f"unknown key {key!r} in {where}.{suggestion(key, keys)}")
    if error["type"] == "missing":
        return InputError(f"{where} needs {key!r}.")
    given = without_credentials(repr(error["input"]))
    if "\n" in given:
        # Such as a column of the user's data.
        given = f"a {type(error['input']).__name__}"
    given = given if len(given) <= _LONGEST_QUOTE else f"{given[:_LONGEST_QUOTE]}..."
    wanted = details.get("error") or details.get("expected") or "a table of keys"
    return InputError(f"{' in '.join(filter(None, [key, where]))} must be {wanted}, not {given}.")
