"""Tables from frames, Datasets, files and archives."""

import os
import re
import sys
import zipfile
from collections.abc import Collection
from dataclasses import replace
from itertools import combinations
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import fsspec
import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.layers.values import declared_coding
from sdalgcp_dask.inputs.tables.sheets import (
    BYTES_A_CELL,
    SHEET_SUFFIXES,
    best_part,
    choose_part,
    read_text,
    read_workbook,
    require_room_for_table,
)
from sdalgcp_dask.inputs.tables.table import Table, TableKeys, looks_numeric, plain_name, table_keys

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".psv", ".gz")
_BOOK_SUFFIXES = (*SHEET_SUFFIXES, ".xls", ".xlsb", ".ods")
_ARROW_FORMATS = {".parquet": "parquet", ".pq": "parquet", ".feather": "feather", ".arrow": "feather"}
_LAYER_SUFFIXES = (".gpkg", ".dbf", ".shp", ".geojson", ".fgb")
_ARCHIVED_SUFFIXES = {*TEXT_SUFFIXES, *_BOOK_SUFFIXES, *_ARROW_FORMATS, *_LAYER_SUFFIXES, ".dta", ".nc"} - {".shp"}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_MEMORY_OVER_TEXT = 20  # of a file whose cells are held as text
_MEMORY_OVER_XML = 4
_MEMORY_OVER_BINARY = 8
_FEW_CELLS = 5_000_000  # Up to here, unused columns are read too, since they improve the messages.
_CALENDAR_STEPS = re.compile(r"\s*(month|year)s?\s+since\s+(\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?.*", re.IGNORECASE)


def existing_path(source: Any, what: str) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{what} cannot be a {type(source).__name__}.")
    path = Path(source).expanduser()
    if not path.exists():
        if "://" in str(source):
            raise InputError(f"{what} must be a file on this machine, and not a URL. Download it first.")
        raise InputError(f"{what}: there is no file {path}.")
    return path


def read_table(source: Any, wanted: Collection[str], what: str = "the table", notes: Notes | None = None) -> Table:
    """A table of numbers that has no ids. Rows at its ends with no number in a wanted column are notes."""
    notes = Notes() if notes is None else notes
    table = open_table(table_keys(source, what), wanted, what, notes)
    if table.ragged is not None:
        lowered = {name.lower() for name in wanted}
        cells = table.frame.loc[:, [name.lower() in lowered for name in table.frame.columns]].to_numpy()
        rows = range(len(cells))
        first = next((row for row in rows if any(map(looks_numeric, cells[row]))), 0)
        last = next((row for row in reversed(rows) if any(map(looks_numeric, cells[row]))), rows[-1])
        if prose := [*rows[:first], *rows[last + 1 :]]:
            shown = first_few((repr(first_few(table.cells_of(row), 2)[:40]) for row in prose), 3)
            notes.add(f"{len(prose):,} rows of {table.what} are notes, and are left out: {shown}.")
            table = table.take(np.arange(first, last + 1))
    table.require_even()
    return table


def open_table(keys: TableKeys, wanted: Collection[str], what: str, notes: Notes) -> Table:
    """All the rows. ``wanted`` holds names that the header may have, which tell it from a title."""
    source = keys.path
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "value")
    if isinstance(source, Table):  # read once, for many fits
        table = source
    elif isinstance(source, list | tuple) and source:
        table = stacked([open_table(replace(keys, path=each), wanted, what, notes) for each in source])
    elif isinstance(source, xr.Dataset):
        keys.allow("a Dataset")
        table = _from_dataset(_used_part(source, wanted, what), what, notes)
    elif isinstance(source, pd.DataFrame):
        keys.allow("a DataFrame")
        table = Table(source, what)
    elif "dask.dataframe" in sys.modules and isinstance(source, sys.modules["dask.dataframe"].DataFrame):
        keys.allow("a DataFrame")
        columns = _columns_to_read(list(source.columns), len(source), keys, wanted, what)
        table = Table(source[columns].compute(), what)
    else:
        path = existing_path(source, what)
        table = _from_file(path, keys, wanted, path.name, notes)
    if not len(table.frame):
        raise InputError(f"{table.what} has no rows below its header.")
    return table.read_with(keys)


def layout_of(table: Table) -> tuple[Any, ...]:
    """What tables must share for one to continue another."""
    frame = table.frame
    return tuple(frame.columns), tuple(frame.index.names), table.delimiter, table.ragged is None, table.padded


def stacked(parts: list[Table]) -> Table:
    """The rows of several files, such as one for each year. Each row keeps its number in its own file."""
    first = parts[0]
    for earlier, part in combinations(parts, 2):
        if layout_of(part) != layout_of(earlier):
            raise InputError(f"{earlier.what} and {part.what} must have the same columns and format.")
        if part.frame.equals(earlier.frame):
            raise InputError(f"{earlier.what} and {part.what} have the same rows. Give each file once.")
    if len(parts) == 1:
        return first
    numbered = [part.take(np.arange(len(part.frame))) for part in parts]
    return replace(
        first,
        frame=pd.concat([part.frame for part in parts]),
        what=f"{first.what} and {len(parts) - 1} more",
        lines=np.concatenate([np.asarray(part.lines) for part in numbered]),
        parts=np.repeat(np.arange(len(parts)), [len(part.frame) for part in parts]),
        ragged=None if first.ragged is None else np.concatenate([np.asarray(part.ragged) for part in parts]),
        codes={},
    ).noting(f"stacked: {first_few((part.what for part in parts), 12)}")


def _from_file(path: Path, keys: TableKeys, wanted: Collection[str], what: str, notes: Notes) -> Table:
    try:
        return _by_format(path, keys, wanted, what, notes)
    except InputError:
        raise
    except UnicodeDecodeError as error:
        raise InputError(f"{what} is not in the 'encoding' {keys.encoding or error.encoding}: {error}.") from None
    except Exception as error:  # Each format's library has its own classes of error.
        advice = ". It may be text or a web page under that name: open it in a spreadsheet, and save it as CSV."
        is_book = path.suffix.lower() in _BOOK_SUFFIXES
        raise InputError(f"{what} cannot be read as a table: {error}{advice * is_book}") from None


def _by_format(path: Path, keys: TableKeys, wanted: Collection[str], what: str, notes: Notes) -> Table:
    suffix = path.suffix.lower()
    if suffix in _ARROW_FORMATS:
        keys.allow(what)
        return Table(_read_arrow(path, keys, wanted, what), what)
    if suffix in (".nc", ".nc4", ".zarr"):
        keys.allow(what)
        options: dict[str, Any] = {"engine": "zarr", "consolidated": False} if suffix == ".zarr" else {}
        # Lazily, and with no index, since an index is read whole.
        with xr.open_dataset(path, decode_times=False, create_default_indexes=False, **options) as dataset:
            return _from_dataset(_with_dates(_used_part(dataset, wanted, what), what), what, notes)
    if suffix == ".zip":
        return _from_archive(path, keys, wanted, what, notes)
    if suffix in _BOOK_SUFFIXES:
        keys.allow(what, "sheet")
        require_room_for_table(_MEMORY_OVER_XML * _unpacked_size(path), what)
        return read_workbook(path, wanted, what, keys.sheet)
    if suffix == ".dta":
        keys.allow(what)
        require_room_for_table(_MEMORY_OVER_BINARY * path.stat().st_size, what)
        return _from_stata(path, what)
    if suffix in _LAYER_SUFFIXES:
        keys.allow(what, "sheet", "encoding")
        return Table(_read_layer(path, keys, wanted, what), what)
    if suffix in _COMPRESSED_SUFFIXES:
        return _from_compressed(path, keys, wanted, what, notes)
    keys.allow(what, "encoding", "separator")
    require_room_for_table(_MEMORY_OVER_TEXT * path.stat().st_size, what)
    return read_text(path, wanted, what, keys.encoding, keys.separator)


def _unpacked_size(path: Path) -> int:
    if not zipfile.is_zipfile(path):
        return path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def _from_stata(path: Path, what: str) -> Table:
    frame = pd.read_stata(path)
    labelled = list(frame.select_dtypes("category"))
    if not labelled:
        return Table(frame, what)
    # A label on one code, such as -9 for "not stated", does not make categories of the other numbers.
    partly = [name for name in labelled if frame[name].cat.categories.inferred_type != "string"]
    codes = pd.read_stata(path, columns=labelled, convert_categoricals=False)
    by_name = {plain_name(name): column for name, column in codes.items()}
    return Table(frame.astype(dict.fromkeys(partly, object)), what, codes=by_name)


def _columns_to_read(names: list[Any], rows: int, keys: TableKeys, wanted: Collection[str], what: str) -> list[Any]:
    if rows * len(names) > _FEW_CELLS and keys.wide is None:
        lowered = {"region", *(name.lower() for name in wanted)}
        names = [name for name in names if str(name).lower() in lowered] or names
    require_room_for_table(BYTES_A_CELL * rows * len(names), what)
    return names


def _read_arrow(path: Path, keys: TableKeys, wanted: Collection[str], what: str) -> pd.DataFrame:
    import pyarrow.dataset

    kind = _ARROW_FORMATS[path.suffix.lower()]
    dataset = pyarrow.dataset.dataset(path, format=kind, partitioning="hive")
    columns = _columns_to_read(dataset.schema.names, dataset.count_rows(), keys, wanted, what)
    chosen = None if columns == dataset.schema.names else columns
    if kind == "feather":
        return pd.read_feather(path, columns=chosen)
    files = [fragment.metadata for fragment in dataset.get_fragments()]
    groups = [file.row_group(index) for file in files for index in range(file.num_row_groups)]
    chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
    require_room_for_table(
        2 * sum(chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in columns), what
    )
    return pd.read_parquet(path, columns=chosen)


def _read_layer(path: Path, keys: TableKeys, wanted: Collection[str], what: str) -> pd.DataFrame:
    import pyogrio

    layer = None if keys.sheet is None else choose_part(list(pyogrio.list_layers(path)[:, 0]), keys.sheet, what)
    info = pyogrio.read_info(path, layer=layer, encoding=keys.encoding)
    require_room_for_table(_MEMORY_OVER_BINARY * BYTES_A_CELL * info["features"] * len(info["fields"]) / 2, what)
    key = info["fid_column"]
    by_key = key in wanted and key not in info["fields"]
    frame = pyogrio.read_dataframe(path, layer, keys.encoding, read_geometry=False, fid_as_index=by_key)
    return frame.rename_axis(key).reset_index() if by_key else frame


def _from_compressed(path: Path, keys: TableKeys, wanted: Collection[str], what: str, notes: Notes) -> Table:
    with TemporaryDirectory() as folder:
        inner = Path(folder, "table" + Path(path.stem).suffix)
        with fsspec.filesystem("file").open(path, compression="infer") as packed, inner.open("wb") as unpacked:
            # These formats do not state their size, so it is checked as it grows.
            while block := packed.read(2**24):
                require_room_for_table(_MEMORY_OVER_TEXT * (unpacked.tell() + len(block)), what)
                unpacked.write(block)
        return _from_file(inner, keys, wanted, what, notes)


def _from_archive(path: Path, keys: TableKeys, wanted: Collection[str], what: str, notes: Notes) -> Table:
    """Of several tables, the one that ``sheet`` names, or else the one with most of the wanted columns."""
    with zipfile.ZipFile(path) as archive, TemporaryDirectory() as folder:
        names = [name for name in archive.namelist() if Path(name).suffix.lower() in _ARCHIVED_SUFFIXES]
        names = [name for name in names if not Path(name).name.startswith(".")]
        if not names:
            raise InputError(f"{what} holds no table, only {first_few(archive.namelist()) or 'nothing'}.")
        books = [name for name in names if Path(name).suffix.lower() in _BOOK_SUFFIXES]
        if keys.sheet is not None and (len(books) != 1 or Path(str(keys.sheet)).suffix.lower() in _ARCHIVED_SUFFIXES):
            names = [choose_part(names, keys.sheet, what)]
            keys = replace(keys, sheet=None)
        require_room_for_table(_MEMORY_OVER_BINARY * sum(archive.getinfo(name).file_size for name in names), what)
        tables = {}
        faults = []
        for name in names:
            try:
                inner = Path(archive.extract(name, folder))
                tables[name] = _from_file(inner, keys, wanted, f"{inner.name} in {what}", notes)
            except InputError as fault:
                faults.append(fault)
    sought = set(map(plain_name, wanted))
    scores = {name: len(sought.intersection(map(plain_name, table.frame))) for name, table in tables.items()}
    # A table has at least an id and one more column. A note that cannot be read beside such a table does no harm.
    if faults and max(scores.values(), default=0) < 2:
        raise faults[0]
    for cause in faults:
        notes.add(f"A file of {what} is left out: {cause}")
    return tables[best_part(scores, "files", what)]


def _used_part(dataset: xr.Dataset, wanted: Collection[str], what: str) -> xr.Dataset:
    """The wanted variables, if they fit in memory as rows."""
    recased = {name.lower() for name in wanted if name not in dataset.variables}
    used = [name for name in dataset.data_vars if name in wanted or str(name).lower() in recased]
    part = dataset[used] if used else dataset
    cells = prod(part.sizes.values()) * len({*part.variables, *part.dims})
    require_memory(BYTES_A_CELL * cells, f"Reading {what}", "Select the regions and times to fit.")
    return part


def _with_dates(dataset: xr.Dataset, what: str) -> xr.Dataset:
    """xarray decodes all CF times but months and years, whose lengths vary."""
    for name, variable in dataset.variables.items():
        since = _CALENDAR_STEPS.fullmatch(str(variable.attrs.get("units", "")))
        if since is None or variable.attrs.get("calendar") == "360_day":
            continue
        steps = variable.to_numpy() * (12 if since[1].lower() == "year" else 1)
        if not np.isfinite(steps).all():
            raise InputError(f"The times {name!r} in {what} have missing values.")
        origin = np.datetime64(f"{int(since[2]):04}-{int(since[3] or 1):02}")
        months = origin + np.floor(steps).astype(int)
        seconds = 86400 * (30 * (steps % 1) + min(int(since[4] or 1), 28) - 1)
        dates = months.astype("datetime64[s]") + np.round(seconds).astype(int)
        dataset = dataset.assign({name: (variable.dims, dates)})
    return xr.decode_cf(dataset, mask_and_scale=False)


def _from_dataset(dataset: xr.Dataset, what: str, notes: Notes) -> Table:
    """Its rows, with its CF attributes applied."""
    # decode_cf takes the attributes off the Dataset that it is given.
    decoded = xr.decode_cf(
        dataset.copy(), decode_times=False, decode_timedelta=False, decode_coords=False, concat_characters=False
    )
    frame = decoded.to_dataframe().reset_index()
    for name, variable in decoded.data_vars.items():
        if variable.dtype.kind not in "iuf":
            continue
        ends = declared_coding(variable).valid or (-np.inf, np.inf)
        low, high = np.array(ends, np.result_type(variable.dtype, np.float32))
        if (invalid := (frame[name] < low) | (frame[name] > high)).any():
            frame[name] = frame[name].mask(invalid)
            notes.add(f"{invalid.sum():,} values of {name!r} in {what} are outside its valid range, and are missing.")
    unlabelled = tuple(str(name) for name in dataset.dims if name not in dataset.coords)
    return Table(frame, what, padded=True, unlabelled=unlabelled)
