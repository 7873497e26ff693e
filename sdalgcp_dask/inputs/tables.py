"""Tables from frames, Datasets and files. Cells of a text file stay text until their use is known."""

import codecs
import csv
import io
import os
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.machine import require_memory

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".psv", ".gz")
SHEET_SUFFIXES = (".xlsx", ".xlsm")
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_ROWS = 50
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


def suggestion(name: object, known: Iterable[object]) -> str:
    by_case = {str(option).lower(): str(option) for option in known}
    if close := get_close_matches(str(name).lower(), by_case, 1):
        return f" Did you mean {by_case[close[0]]!r}?"
    return f" The names are {first_few(by_case.values(), 12)}." if by_case else ""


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
    suffix, what = path.suffix.lower(), path.name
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
            return Table(_from_workbook(path, wanted), what)
        if suffix in (".gpkg", ".dbf", ".shp", ".geojson", ".fgb", ".ods", ".xls"):
            import geopandas as gpd

            return Table(gpd.read_file(path, ignore_geometry=True), what)
        return _from_text(decode_text(path), wanted, what)
    except InputError:
        raise
    except Exception as error:  # Each format's library has its own classes of error.
        raise InputError(f"{what} cannot be read as a table: {error}") from None


def _from_dataset(dataset: xr.Dataset, wanted: Collection[str]) -> pd.DataFrame:
    used = [name for name in dataset.data_vars if name in wanted]
    return (dataset[used] if used else dataset).to_dataframe().reset_index()


def decode_text(path: Path) -> str:
    import gzip

    content = path.read_bytes()
    content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if content[:200].count(0) > len(content[:200]) / 3:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    if 0 in content[:4096]:
        raise InputError(f"{path.name} is not a text file. Save it as CSV, Parquet or xlsx.")
    for encoding in ("utf-8-sig", "cp1252"):
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            continue
    return content.decode("latin-1")


def _clean(cell: Any) -> Any:
    return cell.strip().strip("\ufeff\u200b\x1a").strip() if isinstance(cell, str) else cell


def _header_of(rows: list[list[Any]], wanted: Collection[str]) -> tuple[tuple[int, int], int]:
    """The score and position of the row that looks most like the header."""
    lowered = {name.lower() for name in wanted}
    cells = [[str(_clean(cell)).lower() for cell in row if _clean(cell) not in ("", None)] for row in rows]
    scores = [(len(lowered.intersection(row)), 0 if lowered.intersection(row) else len(row)) for row in cells]
    return (max(scores), scores.index(max(scores))) if scores else ((0, 0), 0)


def _from_text(text: str, wanted: Collection[str], what: str) -> Table:
    text = re.sub(r"\r+\n?", "\n", text)

    def rows(delimiter: str, strict: bool) -> Any:
        return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=strict)

    headers = {each: _header_of(list(islice(rows(each, False), _HEADER_ROWS)), wanted) for each in _DELIMITERS}
    delimiter = max(_DELIMITERS, key=lambda each: (headers[each][0][0], each != " ", headers[each][0][1]))
    found = list(rows(delimiter, False))
    if any(text.count('"') % 2 and "\n" in cell for cell in (found or [[]])[-1]):
        raise InputError(f"{what} has a quotation mark that is never closed.")
    return Table(_frame(found, headers[delimiter][1], wanted, what), what, delimiter)


def _from_workbook(path: Path, wanted: Collection[str]) -> pd.DataFrame:
    from openpyxl import load_workbook

    book = load_workbook(path, read_only=True, data_only=True)
    try:
        sheets = {sheet.title: [list(row) for row in sheet.iter_rows(values_only=True)] for sheet in book.worksheets}
    finally:
        book.close()
    headers = {title: _header_of(rows[:_HEADER_ROWS], wanted) for title, rows in sheets.items()}
    best = max(score for score, _ in headers.values())
    titles = [title for title, (score, _) in headers.items() if score == best]
    if len(titles) > 1:
        raise InputError(f"{path.name} has several sheets that could be the table: {first_few(titles)}. Keep one.")
    rows = sheets[titles[0]]
    width = max(map(len, rows), default=0)
    return _frame([row + [None] * (width - len(row)) for row in rows], headers[titles[0]][1], wanted, path.name)


def _frame(rows: list[list[Any]], header: int, wanted: Collection[str], what: str) -> pd.DataFrame:
    names = ["" if cell is None else str(_clean(cell)) for cell in (rows[header] if rows else [])]
    while names and not names[-1] and isinstance(rows[header][len(names) - 1], str):
        names.pop()
    needed = max((position + 1 for position, name in enumerate(names) if name in wanted), default=0)
    body = []
    for number, row in enumerate(rows[header + 1 :], header + 2):
        cells = [None if (cell := _clean(raw)) == "" else cell for raw in row]
        if cells.count(None) == len(cells):
            continue
        if len(cells) < needed or any(cell is not None for cell in cells[len(names) :]):
            raise InputError(
                f"Row {number} of {what} has {len(cells)} cells, but its header has {len(names)}: "
                f"{first_few(row)}. Remove notes, and quote cells that hold the separator."
            )
        body.append(cells[: len(names)] + [None] * (len(names) - len(cells)))
    if not body:
        raise InputError(f"{what} has no rows below its header.")
    return pd.DataFrame(body, columns=names, dtype=object)
