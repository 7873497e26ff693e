"""The steps of a cube that serve each of the counts' times."""

from datetime import date

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sdalgcp_dask.errors import FitWarning, InputError, Notes
from sdalgcp_dask.inputs.layers.monitors import read_monitors
from sdalgcp_dask.inputs.layers.selection import maps_of
from sdalgcp_dask.inputs.steps.axes import read_stamps
from sdalgcp_dask.inputs.steps.matching import Wanted, find_slice, match_steps


def dates(start, periods, freq="D", **options):
    return xr.date_range(start, periods=periods, freq=freq, **options).to_numpy()


def stamps_of(values, **attrs):
    return read_stamps(xr.DataArray(values, dims="time", attrs=attrs), "the cube", Notes())


def served(values, times, lags=(0,), resample=None, **attrs):
    """By lag and time, the first of the cube's steps that is used, or the range of them; or None."""
    schedule = match_steps(stamps_of(values, **attrs), Wanted(np.asarray(times), lags), resample, "the cube", Notes())
    sources = [(each.first, each.steps.stop) if resample else each.first for each in schedule.sources]
    return [[sources[step] if step >= 0 else None for step in steps] for steps in schedule.timing.chosen]


MONTHS = dates("2020-02-01", 3, "MS")


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (dates("2020-01-01", 6, "MS") + np.timedelta64(15 * 24 + 12, "h"), {}),
        (dates("2020-01-01", 6, "ME"), {}),
        (dates("2020-01-01", 6, "ME", calendar="360_day"), {}),
        (15 + 30 * np.arange(6), {"units": "days since 2020-01-01", "calendar": "360_day"}),
        (np.arange(6) + 12.5, {"units": "months since 2019-01-01"}),
        ([f"2020-0{month}" for month in range(1, 7)], {}),
        (202001 + np.arange(6), {}),
    ],
)
def test_months_match_by_label(values, attrs):
    assert served(values, MONTHS, (0, 1, 2), **attrs) == [[1, 2, 3], [0, 1, 2], [None, 0, 1]]


def test_a_stamp_at_the_end_of_its_bounds_belongs_to_them():
    edges = dates("2020-01-01", 7, "MS")
    dataset = xr.Dataset(
        {"z": (("time", "y", "x"), np.zeros((6, 2, 2))), "ends": (("time", "end"), np.c_[edges[:-1], edges[1:]])},
        {"time": ("time", edges[1:], {"bounds": "ends"})},
    )
    (cube,) = maps_of(dataset).values()
    assert served(cube["time"].to_numpy(), MONTHS) == [[1, 2, 3]]


def test_days_in_a_calendar_without_leap_years():
    cube = dates("2020-02-26 12:00", 8, calendar="noleap")
    assert served(cube, dates("2020-03-01", 2), (0, 1)) == [[3, 4], [2, 3]]
    with pytest.raises(InputError, match="times: 2020-02-29"):
        served(cube, dates("2020-02-28", 3))


def test_years_as_numbers_or_dates():
    assert served(dates("2000-01-01", 12, "YE"), [2001, 2011], (0, 1)) == [[1, 11], [0, 10]]
    assert served(np.arange(2000, 2005), dates("2001-07-01", 2, "YS-JUL")) == [[1, 2]]
    assert served(np.arange(2000, 2005), [2001, 2003], (0, 2)) == [[1, 3], [None, 1]]


def test_weeks_match_whichever_day_labels_them():
    assert served(dates("2021-01-03", 5, "W-SUN"), dates("2021-01-04", 3, "W-MON"), (0, 1)) == [[1, 2, 3], [0, 1, 2]]


def test_a_coarser_cube_serves_the_counts_within_its_steps():
    with pytest.warns(FitWarning, match="1 year apart, and the counts 1 month"):
        assert served(np.arange(2018, 2022), dates("2019-12-01", 3, "MS"), (0, 1)) == [[1, 2, 2], [0, 1, 1]]


def test_lags_alone_reach_beyond_the_cube():
    assert served(dates("2019-12-01", 3, "MS"), dates("2020-02-01", 4, "MS"), (2,)) == [[0, 1, 2, None]]


def test_a_finer_cube_needs_whole_periods():
    days = dates("2020-01-02", 120)
    with pytest.raises(InputError, match="resample"):
        served(days, MONTHS)
    assert served(days, MONTHS, (0, 1), "mean") == [[(30, 59), (59, 90), (90, 120)], [None, (30, 59), (59, 90)]]
    with pytest.raises(InputError, match=r"2020-04 \(29 steps\)"):
        served(days[:-1], MONTHS, resample="mean")
    with pytest.raises(InputError, match=r"2020-03 \(30 steps\)"):
        served(np.delete(days, 70), MONTHS, resample="sum")


def test_resampling_of_hours_weeks_months_and_model_calendars():
    assert served(dates("2020-01-01", 72, "h"), dates("2020-01-02", 2), (0, 1), "mean")[1] == [(0, 24), (24, 48)]
    assert served(dates("2021-01-01", 20), dates("2021-01-04", 2, "W-MON"), resample="sum") == [[(3, 10), (10, 17)]]
    assert served(dates("2019-01-01", 24, "MS"), [2020], (0, 1), "mean") == [[(12, 24)], [(0, 12)]]
    assert served(dates("2020-02-01", 90, calendar="360_day"), MONTHS, resample="mean") == [
        [(0, 30), (30, 60), (60, 90)]
    ]
    thirds = np.sort(np.concatenate([MONTHS + np.timedelta64(days, "D") for days in (0, 10, 20)]))
    assert served(thirds, MONTHS, resample="sum") == [[(0, 3), (3, 6), (6, 9)]]


def test_a_slice_is_named_by_its_label():
    months = stamps_of(dates("2020-01-01", 14, "MS") + np.timedelta64(15, "D"))
    days = stamps_of(dates("2020-01-30 12:00", 5))
    for stamps, when, step in [
        (months, "2020-03", 2),
        (months, date(2020, 2, 1), 1),
        (days, "2020-02-01", 2),
        (days, pd.Timestamp("2020-02-02"), 3),
        (stamps_of([2000, 2010]), 2010, 1),
    ]:
        assert find_slice(stamps, when, "the cube", Notes()) == step
    for stamps, when in [(months, 2020), (days, "2020-02"), (days, "2021-02-01")]:
        with pytest.raises(InputError, match="must name one step"):
            find_slice(stamps, when, "the cube", Notes())


def test_monitors_are_resampled_place_by_place():
    days = dates("2021-01-04", 14)
    place, day = np.indices((6, 14)).reshape(2, -1)
    columns = {"z": place**2 + day, "day": days[day]}
    seen = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(place, place % 2)).drop([69, 82, 83])
    source = {"path": seen, "time": "day", "resample": "mean"}
    with pytest.warns(FitWarning, match="In 1 of 12 cases a place lacks"):
        monitors = read_monitors(source, "z", None, Notes(), Wanted(days[::7]))
    assert sorted(monitors.at_step(0).values) == pytest.approx([3, 4, 7, 12, 19, 28])
    assert sorted(monitors.at_step(1).values) == pytest.approx([10, 11, 14, 19, 16 + 9.5])
    with pytest.warns(FitWarning, match="In 2 of 12"):
        monitors = read_monitors(source | {"resample": "max"}, "z", None, Notes(), Wanted(days[::7]))
    assert sorted(monitors.at_step(1).values) == [13, 14, 17, 22]
