"""Signs that a table which is said to list cases, a row each, holds counts already."""

import re
from collections.abc import Collection

import numpy as np

from sdalgcp_dask.inputs.tables.numbers import parse_numbers
from sdalgcp_dask.inputs.tables.row_sources import Source
from sdalgcp_dask.inputs.times.parts import words_of

_COUNT = re.compile(
    "n|counts?|cnt|freq|frequency|cases|deaths|events|observed|obs|anzahl|f(?:\u00e4|ae)lle|fallzahl|aantal|antal"
    "|casos|casi|cas|[o\u00f3]bitos|muertes|defunciones|d[e\u00e9]c[e\u00e8]s|cantidad|quantidade|effectif"
)
_FILLER = re.compile(
    "case|death|fall|of|de|no|nb|num|number|numero|nombre|new|total|confirmed|confirmados|reported|daily|weekly"
)
_FEWEST_CELLS = 10
_FULL = 0.9  # a share of the regions, times and strata
_ADVICE = (
    "If a row may stand for several cases, sum the rows by region, time and stratum, leave 'count' out, and give "
    'absent="zero".'
)


def doubt_counted_rows(rows: Source, counts: str, cells: int, used: Collection[str]) -> None:
    """``cells`` is the number of regions, times and strata together. The columns that are ``used`` have other roles."""
    table = rows.table
    for name in table.frame.columns.drop_duplicates(keep=False):
        words = [word for word in words_of(str(name)) if not _FILLER.fullmatch(word)]
        if name in used or not words or not all(map(_COUNT.fullmatch, words)):
            continue
        values = parse_numbers(table, name)[0]
        values = values[np.isfinite(values)]
        # A case's own number never repeats, and a tumour's stage N starts at 0.
        if len(np.unique(values)) < len(values) and values.max() > 1 and (name != "N" or values.min() > 0):
            table.doubt(name, f"Each row of {table.what} is counted as one case, but {name!r} holds counts. {_ADVICE}")
    sizes = np.unique(rows.cells, return_counts=True)[1]
    if len(sizes) >= max(_FEWEST_CELLS, _FULL * cells) and not np.ptp(sizes):
        table.doubt(
            counts,
            f"Each row of {table.what} is counted as one case, but that makes every count {sizes[0]}. {_ADVICE}",
        )
