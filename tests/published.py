"""A small clean table, and the reading of other spellings of it, with no fit."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.request import read_request

_RNG = np.random.default_rng(3)
_CORNERS = [(500_000 + 1000 * (k % 4), 5_000_000 + 1000 * (k // 4)) for k in range(12)]
POLYGONS = gpd.GeoDataFrame(
    {"id": [f"A{k:02}" for k in range(12)]},
    geometry=[shapely.box(x, y, x + 1000, y + 1000) for x, y in _CORNERS],
    crs=32631,
)
CLEAN = pd.DataFrame({"id": POLYGONS["id"], "x": _RNG.normal(size=12).round(4), "pop": _RNG.integers(1000, 9000, 12)})
SERIES = CLEAN.merge(pd.DataFrame({"when": range(2010, 2014)}), how="cross")
CLEAN["cases"] = _RNG.poisson(CLEAN["pop"] / 500)
SERIES["cases"] = _RNG.poisson(SERIES["pop"] / 3000)


def read(table, regions=POLYGONS, formula="cases ~ x + offset(log(pop))", id="id", **options):
    return read_request(formula, regions, table, id, **options)


def with_cells(column, *cells, table=CLEAN):
    return table.assign(**{column: [*cells, *table[column][len(cells) :]]})


def said(request):
    return " ".join(request.notes.messages)


def refusal(table, *more, **options):
    with pytest.raises(InputError) as caught:
        read(table, *more, **options)
    return str(caught.value)


def as_is(table, *names):
    return {"path": table, "as_is": list(names)}


def assert_same_arrays(found, expected):
    for name in ("times", "low", "high", "has_row"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), strict=True)
    assert found.columns.keys() == expected.columns.keys()
    for name, values in expected.columns.items():
        np.testing.assert_array_equal(found.columns[name], values, strict=True)


def assert_reads_as(table, clean, **options):
    request = read(table, **options)
    assert_same_arrays(request.data, read(clean, **options).data)
    return request
