"""Numbers and times, written in every usual way and read back."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sdalgcp_dask as sda
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.inputs.tables.numbers import read_numbers
from sdalgcp_dask.inputs.tables.table import Table
from sdalgcp_dask.inputs.times.reading import positions_of, read_times

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)
DAYS = st.lists(st.dates(date(1950, 1, 1), date(2090, 1, 1)), min_size=1, max_size=6)


def column(cells, **options):
    return Table(pd.DataFrame({"v": cells}, dtype=object), "t.csv", **options)


@SEEDED
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=6))
def test_a_float_is_read_back_to_the_last_bit(values):
    assert list(read_numbers(column([repr(value) for value in values], delimiter=","), "v")) == values


@SEEDED
@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=6),
    st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0"), (".", "'")]),
)
def test_decimal_and_thousands_marks_are_read_as_meant(hundredths, marks):
    style = str.maketrans({".": marks[0], ",": marks[1]})
    cells = [f"{value / 100:,.2f}".translate(style) for value in hundredths]
    assert list(read_numbers(column(cells), "v")) == [value / 100 for value in hundredths]


@SEEDED
@given(DAYS, st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%Y-%m-%dT00:00:00Z"]))
def test_a_date_with_one_reading_is_read(days, style):
    found = read_times(column([day.strftime(style) for day in days]), "v")
    np.testing.assert_array_equal(found, np.array(days, "datetime64[s]"))


@SEEDED
@given(DAYS, st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"]))
def test_the_order_of_day_and_month_is_shown_or_refused(days, style):
    settled = any(day.day > 12 for day in days) or all(day.day == day.month for day in days)
    try:
        found = read_times(column([day.strftime(style) for day in days]), "v")
    except sda.InputError as error:
        assert not settled
        assert "ambiguous" in str(error)
    else:
        assert settled
        np.testing.assert_array_equal(found, np.array(days, "datetime64[s]"))


def times_and_warnings(cells, **options):
    notes = Notes()
    return read_times(column(cells, **options), "v", notes), " ".join(notes.messages)


@SEEDED
@given(
    st.integers(1995, 2030),
    st.integers(16, 70),
    st.sampled_from(["%G%V", "%G-W%V", "%GW%V", "%G-%V", "%G/%V", "%G.%V", "Week %V, %G", "%G wk %V", "%G-W%V-%u"]),
)
def test_iso_weeks_are_their_mondays(year, count, style):
    mondays = pd.date_range(date.fromisocalendar(year, 45, 1), periods=count, freq="7D")
    cells = list(mondays.strftime(style))
    for options in ({}, {"time_format": style}):
        np.testing.assert_array_equal(times_and_warnings(cells, **options)[0], mondays)


@SEEDED
@given(
    st.integers(1995, 2030), st.lists(st.sampled_from([52, 53]), min_size=2, max_size=4), st.sampled_from([100, 0.01])
)
def test_weeks_follow_each_other_with_or_without_a_53rd(first, lengths, style):
    weeks = [(first + index, week + 1) for index, length in enumerate(lengths) for week in range(length)]
    cells = [100 * year + week if style == 100 else round(year + week / 100, 2) for year, week in weeks]
    assert set(np.diff(positions_of(times_and_warnings(cells)[0]))) == {7}


@SEEDED
@given(
    st.integers(1990, 2030),
    st.sampled_from(
        [
            *((12, each) for each in ["{y}{n:02}", "{y}-{n:02}", "{y}/{n:02}", "{y}.{n:02}", "{y}.{n}", "{y}M{n:02}"]),
            *((4, each) for each in ["{y}Q{n}", "Q{n} {y}", "{y}-Q{n}", "{y} T{n}", "{n}Q{y}", "{y}.{n}", "{y}{n}"]),
            (2, "{y}H{n}"),
        ]
    ),
)
def test_months_and_quarters_are_their_first_days(first, spelling):
    each_year, style = spelling
    cells = [style.format(y=year, n=number + 1) for year in (first, first + 1) for number in range(each_year)]
    expected = pd.date_range(f"{first}-01-01", periods=len(cells), freq=f"{12 // each_year}MS")
    np.testing.assert_array_equal(times_and_warnings(cells)[0], expected)


def test_a_flag_on_a_time_is_named():
    found, warned = times_and_warnings(["2019", "2020*", "2021 (p)"])
    assert list(found) == [2019, 2020, 2021]
    assert "2020*, 2021 (p)" in warned


def test_a_zone_that_moves_the_times_is_named():
    assert times_and_warnings(["2020-01-01T00:00+09:00"]) == (np.datetime64("2020-01-01"), "")
    found, warned = times_and_warnings(["2020-01-01T03:00+09:00"])
    assert found[0] == np.datetime64("2019-12-31T18:00")
    assert "UTC" in warned
    assert not times_and_warnings([pd.Timestamp("2020-01-01", tz="UTC")])[1]


def test_october_as_a_float_is_not_january():
    found = times_and_warnings([2022.09, 2022.1, 2022.11, 2022.12, 2023.01])[0]
    np.testing.assert_array_equal(found, pd.date_range("2022-09", periods=5, freq="MS"))


@SEEDED
@given(st.integers(1990, 2030), st.sampled_from(["{}-{:02}", "{}/{:02}", "{}{:02}", "FY{}\u2013{:02}", "{0}/{2}"]))
def test_financial_years_are_evenly_spaced(first, style):
    years = range(first, first + 14)
    cells = [style.format(year, (year + 1) % 100, year + 1) for year in years]
    assert len(set(np.diff(times_and_warnings(cells)[0]))) == 1
    assert list(times_and_warnings(cells, time_format="financial_year")[0]) == list(years)


@pytest.mark.parametrize(
    "cells", [["200607", "200708"], ["2006-07", "2007-08"], ["2006/07"], [202301, 202302, 202401], [202401, 202402]]
)
def test_two_readings_are_refused(cells):
    with pytest.raises(sda.InputError, match=r"ambiguous.*time_format"):
        times_and_warnings(cells)
    assert not times_and_warnings(cells, time_format="month")[1]


@pytest.mark.parametrize(
    "cells",
    [
        [2019, 2020, 2022],
        [2020.0, 2020.25, 2020.5, 2020.75, 2021.0],
        [2020.25, 2020.5, 2021.25],
        [2020.5, 2021.5],
        [2020.8, 2020.9, 2021.1],
        [202311, 202312, 202313],
        [2022.01, 2022.02, 2022.03],
        [201213, 201314, 201415],
    ],
)
def test_numbers_that_are_rightly_spaced_stay_as_they_are(cells):
    found, warned = times_and_warnings(cells)
    assert (list(found), warned) == (cells, "")


def test_a_stated_format_settles_or_is_refused():
    for cell, style in [("01/02/24", "%d/%m/%y"), ("45323", "excel")]:
        assert times_and_warnings([cell], time_format=style)[0] == np.datetime64("2024-02-01")
    assert list(times_and_warnings([202352, 202401], time_format="number")[0]) == [202352, 202401]
    for style, message in [
        ("%d/%m/%y", "does not fit"),
        ("month", "'202352' is none"),
        ("weekly", "must be a pattern"),
    ]:
        with pytest.raises(sda.InputError, match=message):
            times_and_warnings(["202352"], time_format=style)


def test_a_360_day_calendar_keeps_its_gaps():
    for start in ("2001-02-27", "2001-03-28"):
        days = xr.date_range(start, periods=6, calendar="360_day", use_cftime=True)
        found, warned = times_and_warnings(list(days))
        assert list(found) == list(range(6))
        assert "360_day" in warned
