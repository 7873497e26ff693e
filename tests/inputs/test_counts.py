"""Marks, flags, absent rows, codes and offsets."""

import numpy as np
import pytest
from published import CLEAN, POLYGONS, SERIES, assert_reads_as, assert_same_arrays, read, said, with_cells

import sdalgcp_dask as sda
from sdalgcp_dask.inputs.exposure import with_exposure

NAN = np.nan


def first_counts(request, count=1):
    data = request.data
    return [(data.low[place, 0], data.high[place, 0]) for place in data.regions.places[:count]]


@pytest.mark.parametrize(
    ("interval", "wordings"),
    [
        ((0, 4), ["<5", "<= 4", "\u22644", "4 or fewer", "4 or less", "Less than 5", "fewer than 5", "under 5", "<5*"]),
        ((0, 4), ["up to 4", "at most 4", "(<5)", "4 and under", "fewer than 5 cases", "=<4"]),
        ((1, 9), ["1-9", "1 to 9", "between 1 and 9", "1\u20139", "[1-9]", "1..9", "1 a 9", "1 bis 9"]),
        ((NAN, NAN), ["Not available", "no data", "N/A", "n.a.", "Data not available"]),
    ],
)
def test_wordings_of_an_interval(interval, wordings):
    found = first_counts(read(with_cells("cases", *wordings)), len(wordings))
    np.testing.assert_array_equal(found, [interval] * len(wordings))


@pytest.mark.parametrize(
    "flag", [" p", "p", "*", " (e)", " [r]", "\u2020", " ep", " (Unreliable)", " [note 2]", "\u00b9", " 1)", "(1)"]
)
def test_a_flag_is_named_and_its_number_kept(flag):
    request = assert_reads_as(with_cells("cases", f"1 234{flag}"), with_cells("cases", 1234))
    assert f"flag after the number in 1 rows: {flag.strip()!r}" in said(request)


@pytest.mark.parametrize("cell", ["5k", "2 m", "5%", "1O", "10+", ">100", "10 or more", "9-1"])
def test_what_is_no_flag_or_bounded_interval_is_refused(cell):
    with pytest.raises(sda.InputError, match="A00"):
        read(with_cells("cases", cell), suppressed=(1, 4))


def test_each_mark_has_its_own_meaning():
    table = with_cells("cases", "C", ":", "-", -1, None, "<5", "10+")
    meanings = {"c": (1, 4), ":": "missing", "-": 0, -1: [5, 9], "": (0, 2), "<5": (1, 4), "10+": (10, 500)}
    expected = [(1, 4), (NAN, NAN), (0, 0), (5, 9), (0, 2), (1, 4), (10, 500)]
    np.testing.assert_array_equal(first_counts(read(table, suppressed=meanings), 7), expected)
    assert first_counts(read(with_cells("cases", -1.0), suppressed={"-1": (1, 4)})) == [(1, 4)]
    two = with_cells("cases", "c", ":")
    assert "2 marks, 'c', ':', which are all read as 1 to 4" in said(read(two, suppressed=(1, 4)))
    for suppressed, message in [({"c": (1, 4)}, "':'.*does not say"), ({"c": "few"}, "'c' must stand for")]:
        with pytest.raises(sda.InputError, match=message):
            read(two, suppressed=suppressed)


@pytest.mark.parametrize(("absent", "most", "cell"), [("zero", 0, 0), ((0, 2), 2, "0-2")])
def test_absent_rows_stand_for_what_is_said(absent, most, cell):
    regions = POLYGONS.merge(CLEAN.drop(columns="cases"))
    full = SERIES[["id", "when", "cases"]]
    listed = full[full["cases"] > most]
    expected = read(
        full.assign(cases=full["cases"].astype(object).where(full["cases"] > most, cell)), regions, time="when"
    )
    assert len(listed) < len(full)
    for table in (listed, listed.set_index(["id", "when"]).to_xarray()):
        assert_same_arrays(read(table, regions, time="when", absent=absent).data, expected.data)
    assert "absent=" in said(read(listed, regions, time="when"))
    assert "skip after 2011" in said(read(listed[listed["when"] != 2012], regions, time="when", absent=absent))


def test_absent_is_refused_where_it_cannot_be_honoured():
    with pytest.raises(sda.InputError, match=r"'x'.*Put this column on the polygons"):
        read(SERIES[1:], time="when", absent="zero")
    with pytest.raises(sda.InputError, match="needs a table or time="):
        read(None, POLYGONS.merge(CLEAN), absent="zero")
    with pytest.raises(sda.InputError, match="absent must be"):
        read(CLEAN, absent="none")


@pytest.mark.parametrize("code", [-999, -9999, -999.9, -666666666, -222222222, -32768, 1e20, 9.969209968386869e36])
@pytest.mark.parametrize("column", ["x", "pop"])
def test_a_code_for_no_value_is_never_fitted(column, code):
    with pytest.raises(sda.InputError, match=f"missing in 1 rows: A00. It holds {code:.10g}".replace("+", r"\+")):
        read(with_cells(column, code))


def test_a_number_that_may_be_a_code_is_fitted_with_a_warning():
    assert "holds 9999 in 1 rows" in said(read(with_cells("x", 9999)))
    assert "holds -99 in 1 rows" in said(read(with_cells("x", -99)))
    assert "hold 9999 in 1 rows" in said(read(with_cells("cases", 9999)))
    assert not said(read(with_cells("pop", 9999)))
    assert not said(read(with_cells("x", -999, -2500, 1800)))


@pytest.mark.parametrize(
    ("offset", "advice"),
    [("E", "offset(log(E))"), ("I(pop / 100)", "offset(log(I(pop / 100)))"), ("log10(pop)", "natural logarithm")],
)
def test_an_offset_that_is_no_logarithm_is_named(offset, advice):
    request = read(CLEAN.assign(E=CLEAN["pop"] / 500), formula=f"cases ~ offset({offset})")
    with_exposure(request.data, request.notes)
    assert advice in said(request)


def test_a_column_of_logarithms_is_quiet_and_one_of_people_is_refused():
    request = read(CLEAN.assign(lp=np.log(CLEAN["pop"])), formula="cases ~ offset(lp)")
    with_exposure(request.data, request.notes)
    assert not said(request)
    request = read(CLEAN.assign(people=CLEAN["pop"]), formula="cases ~ offset(people)")
    with pytest.raises(sda.InputError, match=r"offset\(log\(people\)\)"):
        with_exposure(request.data, request.notes)
