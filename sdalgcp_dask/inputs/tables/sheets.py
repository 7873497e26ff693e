"""Finding the header and the cells in a text file or a workbook. Text stays text until its use is known."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from datetime import date, datetime
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import chardet
import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, first_few, suggestion
from sdalgcp_dask.inputs.tables.table import WESTERN, Table, plain_name

TEXT = "string[pyarrow]"
SHEET_SUFFIXES = (".xlsx", ".xlsm")
# With more code pages to choose from, names such as Goiás and Liège are garbled.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", WESTERN)
RAISED_DIGITS = "\u00b9\u00b2\u00b3\u2074-\u2079"
# Eurostat packs a row's labels into one cell, under a header such as sex,geo\TIME_PERIOD.
_EUROSTAT = re.compile(r"(\w+(?:,\w+)*)\\(?:TIME_PERIOD|time)(?=\t)")
_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_ROWS = 50
_MOST_UNNAMED = 10  # columns after the last name, which may hold notes
_PADDING = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\ufeff\u200b\x1a"
_ROW_END = "\ue000"  # a private character, which shows a short row from one with empty cells
BYTES_A_CELL = 24

Row = Sequence[Any]


def require_room_for_table(size: float, what: str) -> None:
    require_memory(size, f"Reading {what}", "Drop its unused rows and columns.")


def _decode(path: Path, encoding: str | None) -> tuple[str, str]:
    content = path.read_bytes()
    if encoding is not None:
        return content.decode(encoding).removeprefix("\ufeff"), encoding
    found = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1)["encoding"] or WESTERN
    return content.decode(found, "replace"), found


def decode_text(path: Path) -> str:
    return _decode(path, None)[0]


def _clean(cell: Any) -> Any:
    return (cell.strip(_PADDING) or None) if isinstance(cell, str) else cell


def _header_of(rows: Iterable[Row], wanted: Collection[str]) -> tuple[int, int, int]:
    """Of the row that looks most like the header: how many wanted names it has, its filled cells, and its position."""
    sought = set(map(plain_name, wanted))
    best = (0, 0, 0)
    for position, row in enumerate(islice(rows, _HEADER_ROWS)):
        cells = [plain_name(cell) for cell in map(_clean, row) if cell is not None]
        score = len(sought.intersection(cells)), len(cells)
        if score > best[:2]:
            best = (*score, position)
    return best


def _names(header: Row) -> list[str]:
    return ["" if cell is None else str(cell) for cell in map(_clean, header)]


def read_text(path: Path, wanted: Collection[str], what: str, encoding: str | None, separator: str | None) -> Table:
    text, used = _decode(path, encoding)
    if "\0" in text[:4096]:
        raise InputError(
            f"{what} is not a text file, or its 'encoding' is not {used}. Save it as CSV or Parquet. A compressed "
            "file needs its suffix, such as .gz."
        )
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    if (packed := _EUROSTAT.match(text)) and packed[0] not in wanted:
        text = (packed[1] + text[packed.end() :]).replace(",", "\t")
    head = text[: csv.field_size_limit()]

    def rows(each: str) -> Any:
        return csv.reader(io.StringIO(head), delimiter=each, skipinitialspace=each != "\t")

    def merit(each: str) -> tuple[bool, int, bool, int]:
        names, cells, _ = _header_of(rows(each), wanted)
        # Split at its spaces, a title may hold more of the names than the header does.
        return each != " " and names > 0 and cells > 1, names, each != " ", cells

    separator = separator or max(_SEPARATORS, key=merit)
    reader = rows(separator)
    names = _names(next(islice(reader, _header_of(rows(separator), wanted)[2], None), []))
    full = len(names)
    while names and not names[-1]:
        names.pop()
    body = "".join(text.split("\n", reader.line_num)[reader.line_num :])
    cells, lengths = _split(body, separator, min(full, len(names) + _MOST_UNNAMED) + 2, what)
    filled = cells.notna().to_numpy()
    kept = np.flatnonzero(filled.any(axis=1))
    if separator in " \t" and _has_row_numbers(cells.iloc[kept], lengths[kept], full):
        names = ["", *names]

    needed = max((position + 1 for position, name in enumerate(names) if name in wanted), default=0)
    overflows = filled[:, len(names) :].any(axis=1)
    if 2 * (lengths[kept] == full).sum() > len(kept):
        # A spreadsheet pads the header and every row to the width of a column that has no name.
        overflows &= lengths != full
    ragged = np.where((lengths < needed) | overflows, lengths, 0)
    frame = cells.iloc[kept, : len(names)].set_axis(names, axis=1).reset_index(drop=True)
    lines = kept + reader.line_num + 1
    table = Table(frame, what, separator, guessed_encoding=None if encoding else used, lines=lines, ragged=ragged[kept])
    return table.noting(f"format: text in {used}, separated by {separator!r}, with its header in row {reader.line_num}")


def _has_row_numbers(cells: pd.DataFrame, lengths: Ints, named: int) -> bool:
    """R's write.table starts each row with its number, and gives that column no place in the header."""
    if not len(cells) or (lengths != named + 1).any() or cells[named].isna().any():
        return False
    numbers = pd.to_numeric(cells[0], errors="coerce").to_numpy(float, na_value=np.nan)
    return bool((numbers == np.arange(1, len(cells) + 1)).all())


def _split(body: str, separator: str, width: int, what: str) -> tuple[pd.DataFrame, Ints]:
    """The first ``width`` cells of each row, and how many of them it has."""
    require_room_for_table(BYTES_A_CELL * width * body.count("\n"), what)
    ending = f"{separator}{_ROW_END}\n"
    header = separator.join(map(str, range(width)))
    marked = f"{header}\n" + (body + "\n").replace("\n", ending)
    try:
        cells = pd.read_csv(
            io.BytesIO(marked.encode()),
            sep=separator,
            skipinitialspace=separator != "\t",
            usecols=range(width),
            index_col=False,
            dtype=TEXT,
            na_filter=False,
        )
    except pd.errors.ParserError as error:
        raise InputError(f"{what} has a quotation mark that is never closed: {error}") from None
    lengths = np.full(len(cells), width)
    columns = {}
    for position, (_, column) in enumerate(cells.items()):
        ends = (column == _ROW_END).to_numpy(bool)
        lengths[ends] = position
        column = column.str.replace(ending, "\n", regex=False).str.strip(_PADDING)
        columns[position] = column.mask(ends | (column == "").to_numpy(bool))
    return pd.DataFrame(columns), lengths


def read_workbook(path: Path, wanted: Collection[str], what: str, sheet: str | int | None) -> Table:
    if path.suffix.lower() in SHEET_SUFFIXES:
        # openpyxl streams the rows and keeps #DIV/0! as text. calamine would allocate all up to the farthest cell.
        from openpyxl import load_workbook

        with closing(load_workbook(path, read_only=True, data_only=True)) as book:
            return _from_book({each.title: partial(_xlsx_rows, each) for each in book.worksheets}, wanted, what, sheet)
    from python_calamine import CalamineWorkbook

    with CalamineWorkbook.from_path(path) as other:
        sheets = {title: partial(_calamine_rows, other, title) for title in other.sheet_names}
        return _from_book(sheets, wanted, what, sheet)


def _xlsx_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some exporters state too small a size.
    return sheet.iter_rows(values_only=True)


def _calamine_rows(book: Any, title: str) -> Iterator[Row]:
    for row in book.get_sheet_by_name(title).to_python(skip_empty_area=False):
        yield [_as_in_xlsx(cell) for cell in row]


def _as_in_xlsx(cell: Any) -> Any:
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    return datetime(cell.year, cell.month, cell.day) if type(cell) is date else cell


def choose_part(titles: Sequence[str], given: str | int, what: str) -> str:
    """The sheet, or the file of an archive, with this name or at this position from 0."""
    for title in titles:
        if str(given).strip() in (title.strip(), title.rpartition("/")[2]):
            return title
    if isinstance(given, int) and 0 <= given < len(titles):
        return titles[given]
    raise InputError(f"{what} has no sheet or file {given!r}.{suggestion(given, titles)}")


def best_part(scores: Mapping[str, Any], kind: str, what: str) -> str:
    titles = [title for title, score in scores.items() if score == max(scores.values())]
    if len(titles) > 1:
        raise InputError(
            f"{what} has several {kind} that could be the table: {first_few(titles)}. "
            f'Choose one: {{"path": ..., "sheet": "{titles[0]}"}}.'
        )
    return titles[0]


def _from_book(
    sheets: Mapping[str, Callable[[], Iterator[Row]]], wanted: Collection[str], what: str, given: str | int | None
) -> Table:
    titles = list(sheets) if given is None else [choose_part(list(sheets), given, what)]
    headers = {title: _header_of(sheets[title](), wanted) for title in titles}
    scores = {title: (names, 0 if names else cells) for title, (names, cells, _) in headers.items()}
    title = best_part(scores, "sheets", what)
    position = headers[title][2]
    rows = islice(sheets[title](), position, None)
    names = _names(next(rows, []))
    body = {}
    for line, row in enumerate(rows, position + 2):
        cells = [_clean(cell) for cell in row[: len(names)]]
        if cells.count(None) < len(cells):
            body[line] = cells + [None] * (len(names) - len(cells))
    frame = pd.DataFrame(list(body.values()), columns=names, dtype=object)
    lines = np.array(list(body), dtype=np.int64)
    table = Table(frame, what, lines=lines, ragged=np.zeros_like(lines))
    return table.noting(f"format: the sheet {title!r}, with its header in row {position + 1}")
