"""A fit of several outcomes answers each question once for each of them."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, TypeVar

import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.joint import own_part, side_by_side

_Class = TypeVar("_Class", bound=type)


def for_each_outcome(but: Collection[str]) -> Callable[[_Class], _Class]:
    """Makes that so for every public member of a class, ``but`` those that see to it themselves."""

    def decorate(kind: _Class) -> _Class:
        for name, member in inspect.getmembers(kind):
            if not name.startswith("_") and name not in but:
                is_property = isinstance(member, property)
                setattr(kind, name, property(_repeated(member.fget)) if is_property else _repeated(member))
        return kind

    return decorate


def _repeated(method: Any) -> Any:
    @wraps(method)
    def call(self: Any, *args: Any, **options: Any) -> Any:
        if not self.outcomes:
            return method(self, *args, **options)
        results = {
            label: method(
                part, *(own_part(each, label) for each in args), **{k: own_part(v, label) for k, v in options.items()}
            )
            for label, part in self.outcomes.items()
        }
        first = next(iter(results.values()))
        if isinstance(first, xr.Dataset):
            whole = side_by_side(results, "outcome")
            whole.attrs |= self._data.stamp
            return whole
        frame = pd.concat(results, names=["outcome"])
        return frame.reset_index("outcome").reset_index(drop=True) if isinstance(first.index, pd.RangeIndex) else frame

    return call
