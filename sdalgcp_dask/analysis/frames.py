"""Results are xarray objects whose ``to_dataframe`` gives a tidy table.

Xarray's own copies each outline into all of its region's rows, and repeats every row for each threshold.
"""

from collections.abc import Collection, Hashable, Sequence
from itertools import product
from typing import Any

import pandas as pd
import xarray as xr

from sdalgcp_dask.core.internals import after_arithmetic

_ACROSS = frozenset({"threshold", "kind", "term", "bin"})  # the dimensions that only some variables have


class ResultDataset(xr.Dataset):
    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        return as_result(super().__getitem__(key))

    def where(self, *args: Any, **kwargs: Any) -> Any:
        return as_result(super().where(*args, **kwargs))

    def to_dataframe(self, dim_order: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """A row for each place and time, with no outlines. Thresholds become columns, as ``exceedance_1.2``."""
        return _tidy(self, dim_order)


class ResultArray(xr.DataArray):
    __slots__ = ()

    def where(self, *args: Any, **kwargs: Any) -> Any:
        return as_result(super().where(*args, **kwargs))

    def to_dataframe(self, name: Hashable | None = None, dim_order: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """As for the whole result."""
        if (name := self.name if name is None else name) is None or name in self.coords:
            return super().to_dataframe(name, dim_order)
        rows = [dim for dim in self.dims if dim not in _ACROSS] or self.dims
        return _tidy(self.to_dataset(name=name), dim_order or rows)


def as_result(found: Any) -> Any:
    """The same object, which stays a plain one if xarray's own table of it is tidy."""
    is_untidy = "geometry" in found.coords or "threshold" in found.dims
    if is_untidy and "geometry" not in found.dims:
        found.__class__ = ResultDataset if isinstance(found, xr.Dataset) else ResultArray
    return found


after_arithmetic(ResultDataset, as_result)


def _tidy(dataset: xr.Dataset, rows: Sequence[Hashable] | None) -> pd.DataFrame:
    # The outlines are the index of a vector data cube, and xvec makes its own tables from xarray's.
    if "geometry" not in dataset.dims:
        across = (_ACROSS & set(dataset.dims)) - set(rows or ())
        dataset = dataset.drop_vars("geometry", errors="ignore")
        dataset = widened(dataset, across) if len(across) < len(dataset.dims) else dataset
    return xr.Dataset.to_dataframe(dataset.compute(), rows)


def widened(dataset: xr.Dataset, dims: Collection[Hashable]) -> xr.Dataset:
    """With a variable for each label, or combination of labels, along these dimensions."""
    variables = {}
    for name, array in dataset.data_vars.items():
        own = [dim for dim in array.dims if dim in dims]
        for places in product(*(range(array.sizes[dim]) for dim in own)):
            chosen = dict(zip(own, places, strict=True))
            labels = [_label(array[dim].to_numpy()[place]) for dim, place in chosen.items()]
            variables["_".join([str(name), *labels])] = array.variable.isel(chosen)
    return dataset.drop_vars(list(dataset.data_vars)).drop_dims(dims, errors="ignore").assign(variables)


def _label(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
