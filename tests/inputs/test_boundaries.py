"""Ids whose polygons change, and ids that come and go."""

import numpy as np
import pandas as pd
import pytest
import shapely
from published import POLYGONS, SERIES, assert_same_arrays, read, said

import sdalgcp_dask as sda

STEADY = POLYGONS.merge(SERIES)
# From 2012, A00 takes in A01.
LATE = STEADY["when"] >= 2012
MERGED = STEADY.copy()
MERGED.loc[LATE & (STEADY["id"] == "A00"), "geometry"] = shapely.union_all(POLYGONS.geometry[:2])
MERGED = MERGED[~(LATE & (STEADY["id"] == "A01"))]
DATED = MERGED[["id", "when", "geometry"]]
TABLE = pd.DataFrame(MERGED.drop(columns="geometry"))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["one layer", "with a table", "with a Dataset"])
def test_each_count_lies_on_the_polygon_of_its_time(form, seed):
    tables = {"one layer": None, "with a table": TABLE, "with a Dataset": TABLE.set_index(["id", "when"]).to_xarray()}
    layer = (MERGED if form == "one layer" else DATED).sample(frac=1, random_state=seed)
    request = read(tables[form], layer, time="when")
    data = request.data
    assert len(data.regions) == 13
    assert data.exists.sum() == len(MERGED)
    np.testing.assert_array_equal(data.exists, data.seen[..., 0])
    for row in MERGED.itertuples():
        time = row.when - 2010
        (region,) = np.flatnonzero((data.regions.ids == row.id) & data.exists[:, time])
        assert data.regions.geometry[region].equals(row.geometry)
        assert (data.low[region, time, 0], data.columns["pop"][region, time]) == (row.cases, row.pop)
    assert "no row" not in said(request)


def test_absent_fills_only_what_exists():
    listed = TABLE.loc[TABLE["cases"] > 0, ["id", "when", "cases"]]
    assert len(listed) < len(TABLE)
    found = read(listed, MERGED.drop(columns="cases"), time="when", absent="zero").data
    assert_same_arrays(found, read(None, MERGED, time="when").data)


def test_steady_boundaries_leave_exists_unset():
    redrawn = STEADY.set_geometry(np.where(LATE, STEADY.geometry.reverse(), STEADY.geometry), crs=STEADY.crs)
    expected = read(SERIES, time="when").data
    for table, layer in [
        (None, redrawn),
        (SERIES, STEADY[["id", "when", "geometry"]]),
        (SERIES, POLYGONS.assign(when=2011)),
    ]:
        data = read(table, layer, time="when").data
        assert data.exists is None
        assert_same_arrays(data, expected)
    assert read(None, STEADY[1:], time="when").data.exists is None


def test_a_count_with_no_polygon_at_its_time_is_refused_or_dropped():
    with pytest.raises(sda.InputError, match="no polygon at their time: A01 at 2012, A01 at 2013"):
        read(SERIES, DATED, time="when")
    dropped = read({"path": SERIES, "unmatched": "drop"}, DATED, time="when")
    assert_same_arrays(dropped.data, read(TABLE, DATED, time="when").data)


def test_an_id_has_one_polygon_at_a_time():
    twice = pd.concat([MERGED, STEADY[LATE][:1]])
    for table, layer in [(None, twice), (TABLE, twice[["id", "when", "geometry"]])]:
        with pytest.raises(sda.InputError, match="at one time: A00"):
            read(table, layer, time="when")
