"""Strata: the groups, such as ages and sexes, into which a table divides each region's count."""

import re
import unicodedata
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Bools, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.strata.ages import Level, parse_band
from sdalgcp_dask.inputs.tables.ids import id_text
from sdalgcp_dask.inputs.tables.numbers import distinct_cells, is_missing, keeps_na
from sdalgcp_dask.inputs.tables.spellings import is_total
from sdalgcp_dask.inputs.tables.table import FILL_DOWN, Table

Label = tuple[Level, ...]  # a stratum's level in each of the columns

_EVERYONE = re.compile(r"both(?: sexes| genders)?|persons|people|all[ _-]?ages", re.IGNORECASE)
_REMAINDER = re.compile(r"other|remaining|unknown|else", re.IGNORECASE)
_SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")


@dataclass(frozen=True)
class Strata:
    """The columns that divide the counts, and each stratum's levels in them. With no column, there is one stratum."""

    names: tuple[str, ...] = ()
    labels: tuple[Label, ...] = ((),)

    def named(self, chosen: Bools) -> str:
        return first_few(map(label_text, compress(self.labels, chosen)))

    def levels(self, position: int) -> list[Level]:
        """Each stratum's level in one of the columns."""
        return [label[position] for label in self.labels]

    def others(self, position: int) -> list[Label]:
        """Each stratum's levels in all the other columns."""
        return [label[:position] + label[position + 1 :] for label in self.labels]


def label_text(label: Label) -> str:
    return " ".join(map(str, label))


def rows_of_single_strata(table: Table, names: tuple[str, ...], notes: Notes) -> tuple[Table, Ints]:
    """The table without rows such as "All ages", which would count every case twice, and the positions kept."""
    totals = np.zeros(len(table.frame), bool)
    for name in names:
        codes, cells = distinct_cells(table, name)
        sums = np.array([*(_is_everyone(id_text(cell)) for cell in cells), False])
        if sums.any() and not sums[:-1].all() and name not in table.as_is:
            rows = sums[codes]
            shown = f"{name!r} is {first_few(map(repr, cells[sums[:-1]]))}"
            notes.add(f"{rows.sum():,} rows of {table.what} are totals over strata, and are left out: {shown}.")
            table = table.noting(f"left out: {rows.sum():,} rows whose {shown}")
            totals |= rows
    kept = np.flatnonzero(~totals)
    if not kept.size:
        raise InputError(f"Every row of {table.what} is a total over one of {first_few(names)}. Give one as strata.")
    return (table.take(kept) if totals.any() else table), kept


def _is_everyone(text: str) -> bool:
    return bool(_EVERYONE.fullmatch(text)) or (is_total(text) and not _REMAINDER.search(text))


def read_strata(table: Table, names: tuple[str, ...]) -> tuple[tuple[Label, ...], Ints]:
    """The combinations of levels that occur, in order, and each row's position among them."""
    labels: list[Label] = [()]
    stratum = np.zeros(len(table.frame), np.int64)
    for name in names:
        levels, codes = _read_levels(table, name)
        stratum, found = pd.factorize(stratum * len(levels) + codes, sort=True)
        advice = f"Group the values of {name!r} into bands, or make it a term of the formula."
        limits.require_at_most(len(found), limits.DESIGN_COLUMNS, "strata", advice)
        labels = [(*labels[code // len(levels)], levels[code % len(levels)]) for code in found]
    return tuple(labels), stratum


def _read_levels(table: Table, name: str) -> tuple[list[Level], Ints]:
    column = table.column(name)
    codes, cells = distinct_cells(table, name)
    limits.require_at_most(len(cells), limits.DESIGN_COLUMNS, "strata", f"Group the values of {name!r} into bands.")
    texts = list(map(level_text, cells))
    has_na = keeps_na(table, name, texts)
    if (blank := np.array([*(_is_blank(text) and not (has_na and text == "NA") for text in texts), True])[codes]).any():
        raise InputError(
            f"The stratum {name!r} in {table.what} is missing in {table.rows_named(blank)}. {FILL_DOWN} If it is not "
            "known, remove these rows."
        )
    order = sorted(set(texts), key=natural_order)
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = [text for text in dict.fromkeys(map(level_text, column.cat.categories)) if text in texts]
    positions = pd.Index(order).get_indexer(texts)[codes]
    # A sheet's cells are all text, but its codes 1 and 2 are numbers to the user.
    may_be_numbers = table.ragged is not None or not any(isinstance(cell, str) for cell in cells)
    if may_be_numbers and all(map(_WHOLE.fullmatch, order)):
        return [int(text) for text in order], positions
    return list(order), positions


def with_strata(labels: tuple[Label, ...], stratum: Ints, more: list[Label]) -> tuple[tuple[Label, ...], Ints]:
    """With further strata in their natural places, and each row's new position."""
    if not more:
        return labels, stratum
    every = sorted({*labels, *more}, key=lambda label: [natural_order(str(level)) for level in label])
    return tuple(every), np.array([every.index(label) for label in labels])[stratum]


def level_text(cell: Any) -> str:
    """Without the decimals that a spreadsheet gives a code."""
    return re.sub(r"^(-?[0-9]+)[.,]0{1,2}$", r"\1", unicodedata.normalize("NFKC", id_text(cell)))


def _is_blank(text: str) -> bool:
    """As a level, "None" is a word like any other."""
    return (is_missing(text) and text.lower() != "none") or bool(_SHEET_ERROR.fullmatch(text))


def natural_order(text: str) -> tuple[bool, list[str | int], str]:
    """Ages in order: under 1, then 5-9, then 10-14."""
    pieces = re.split(r"([0-9]{1,15})", text.casefold())
    band = parse_band(text)
    is_youngest = band is not None and band.start == 0 and not text[0].isdecimal()
    return not is_youngest, [int(piece) if odd % 2 else piece for odd, piece in enumerate(pieces)], text
