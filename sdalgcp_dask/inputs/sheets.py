"""Finding the header and the cells in a text file or a workbook. Text stays text until its use is known."""

import codecs
import csv
import io
import re
from collections.abc import Collection
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from sdalgcp_dask.errors import InputError, first_few

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_ROWS = 50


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


def frame_from_text(text: str, wanted: Collection[str], what: str) -> tuple[pd.DataFrame, str]:
    """The cells, and the delimiter that was found."""
    text = re.sub(r"\r+\n?", "\n", text)

    def rows(delimiter: str) -> Any:
        return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")

    headers = {each: _header_of(list(islice(rows(each), _HEADER_ROWS)), wanted) for each in _DELIMITERS}
    delimiter = max(_DELIMITERS, key=lambda each: (headers[each][0][0], each != " ", headers[each][0][1]))
    found = list(rows(delimiter))
    if any(text.count('"') % 2 and "\n" in cell for cell in (found or [[]])[-1]):
        raise InputError(f"{what} has a quotation mark that is never closed.")
    return _frame(found, headers[delimiter][1], wanted, what), delimiter


def frame_from_workbook(path: Path, wanted: Collection[str]) -> pd.DataFrame:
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
