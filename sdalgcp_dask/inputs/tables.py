"""Tables from frames, Datasets and files."""

import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from sdalgcp_dask.errors import InputError, suggestion
from sdalgcp_dask.inputs.sheets import decode_text, frame_from_text, frame_from_workbook
from sdalgcp_dask.machine import require_memory

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".psv", ".gz")
SHEET_SUFFIXES = (".xlsx", ".xlsm")
_MEMORY_OVER_TEXT = 25  # of a file whose cells are held as text


@dataclass(frozen=True)
class Table:
    """``what`` names the source in messages. ``delimiter`` is that of a text file."""

    frame: pd.DataFrame
    what: str
    delimiter: str | None = None
    padded: bool = False  # a Dataset, which can only show an absent row as NaN

    def __contains__(self, name: object) -> bool:
        return name in self.frame.columns or (name is not None and name in self.frame.index.names)

    def recased(self, names: Collection[str]) -> "Table":
        """With a column renamed to each of these names that it matches but for case, if no other does."""
        renames = {}
        for name in names:
            alike = [column for column in self.frame.columns if str(column).lower() == name.lower()]
            if name not in self and len(alike) == 1 and alike[0] not in names:
                renames[alike[0]] = name
        return replace(self, frame=self.frame.rename(columns=renames)) if renames else self

    def column(self, name: str) -> pd.Series:
        if name not in self:
            raise InputError(f"There is no column {name!r} in {self.what}.{suggestion(name, self.frame.columns)}")
        if name not in self.frame.columns:
            return pd.Series(self.frame.index.get_level_values(name))
        if (self.frame.columns == name).sum() > 1:
            raise InputError(f"More than one column of {self.what} is named {name!r}.")
        return self.frame[name].reset_index(drop=True)


def existing_path(source: Any, what: str) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{what} cannot be a {type(source).__name__}.")
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"{what}: there is no file {path}.")
    return path


def read_table(source: Any, wanted: Collection[str], what: str = "the table") -> Table:
    """``wanted`` holds names that the header may have, which tell it from a title."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "value")
    if isinstance(source, xr.Dataset):
        return Table(_from_dataset(source, wanted), what, padded=True)
    if isinstance(source, pd.DataFrame):
        return Table(source, what)
    path = existing_path(source, what)
    suffix = path.suffix.lower()
    what = path.name
    if suffix in TEXT_SUFFIXES:
        size = _MEMORY_OVER_TEXT * path.stat().st_size
        require_memory(size, f"Reading {what}", "Drop its unused columns, or save it as Parquet.")
    try:
        if suffix in (".parquet", ".pq", ".feather", ".arrow"):
            return Table(pd.read_parquet(path) if suffix.startswith(".p") else pd.read_feather(path), what)
        if suffix in (".nc", ".zarr"):
            with xr.open_dataset(path, engine="zarr" if suffix == ".zarr" else None) as dataset:
                return Table(_from_dataset(dataset, wanted), what, padded=True)
        if suffix in SHEET_SUFFIXES:
            return Table(frame_from_workbook(path, wanted), what)
        if suffix in (".gpkg", ".dbf", ".shp", ".geojson", ".fgb", ".ods", ".xls"):
            import geopandas as gpd

            return Table(gpd.read_file(path, ignore_geometry=True), what)
        frame, delimiter = frame_from_text(decode_text(path), wanted, what)
        return Table(frame, what, delimiter)
    except InputError:
        raise
    except Exception as error:  # Each format's library has its own classes of error.
        raise InputError(f"{what} cannot be read as a table: {error}") from None


def _from_dataset(dataset: xr.Dataset, wanted: Collection[str]) -> pd.DataFrame:
    used = [name for name in dataset.data_vars if name in wanted]
    return (dataset[used] if used else dataset).to_dataframe().reset_index()
