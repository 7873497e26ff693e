"""Times that may stand for another period, and monitors whose times cannot serve the counts."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.doubtful_stamps import warn_of_lost_bounds
from sdalgcp_dask.inputs.held_notes import HeldNotes
from sdalgcp_dask.inputs.monitors import read_monitors
from sdalgcp_dask.inputs.raster_files import maps_of
from sdalgcp_dask.inputs.step_axes import Stamps, read_stamps
from sdalgcp_dask.inputs.step_matching import Wanted, match_steps
from sdalgcp_dask.store.keys import fingerprint


def dates(start, periods, freq="D"):
    return pd.date_range(start, periods=periods, freq=freq).to_numpy()


@pytest.mark.parametrize(
    ("steps", "times", "resample", "message"),
    [
        (dates("2021-06-01", 9), dates("2021-06-02 22:00", 3), None, "the counts are stamped 22:00"),
        (dates("2021-06-01 18:30", 9), dates("2021-06-03", 3), None, "the cube are stamped 18:30"),
        (dates("2021-06-01 22:00", 9), dates("2021-06-02 22:00", 3), None, None),
        (dates("2021-06-01 12:00", 9), dates("2021-06-02 23:59:59", 3), None, None),
        (dates("2021-06-01", 99, "h"), dates("2021-06-02", 2), "mean", None),
        (dates("2021-01-03", 9, "W-SUN"), dates("2021-01-09", 3, "W-SAT"), None, "another weekday"),
        (dates("2021-01-02", 9, "W-SAT"), dates("2021-01-09", 3, "W-SAT"), None, None),
        (dates("2021-01-01", 60), dates("2021-01-10", 3, "W"), "mean", "first day of its period"),
    ],
)
def test_stamps_that_may_mean_another_period_are_told(steps, times, resample, message):
    notes = HeldNotes()
    match_steps(Stamps.of(steps), Wanted(times), resample, "the cube", notes)
    assert [message in each for each in notes.messages] == ([] if message is None else [True])


@pytest.mark.parametrize(("zone", "freq"), [("Europe/Berlin", "D"), ("Europe/London", "MS"), ("Pacific/Auckland", "D")])
def test_steps_in_a_time_zone_match_their_local_dates(zone, freq):
    zoned = pd.date_range("2021-01-01", periods=6, freq=freq, tz=zone)
    wanted = Wanted(dates("2021-01-01", 6, freq)[2:5], columns=("year",))
    notes = HeldNotes()
    stamps = read_stamps(xr.Dataset(coords={"time": zoned})["time"], "the cube", notes, wanted.times)
    assert match_steps(stamps, wanted, None, "the cube", notes).sources[0] == (2, 3)
    assert read_monitors(monitors_in(zoned.repeat(4)), "z", None, notes, wanted).at_step(0).values.min() == 8**2
    assert not notes.messages


def test_an_array_that_has_lost_its_bounds_is_told():
    edges = dates("2020-01-01", 7, "MS")
    dataset = xr.Dataset(
        {"z": (("time", "y", "x"), np.zeros((6, 2, 2))), "ends": (("time", "end"), np.c_[edges[:-1], edges[1:]])},
        {"time": ("time", edges[1:], {"bounds": "ends"})},
    )
    for array, count in [(dataset["z"], 1), (maps_of(dataset)["z"], 0)]:
        notes = HeldNotes()
        warn_of_lost_bounds(array["time"], read_stamps(array["time"], "the cube", notes), "the cube", notes)
        assert len(notes.messages) == count


def test_a_later_cube_with_other_steps_is_refused_for_lags():
    times = dates("2021-01-01", 3, "MS")
    years = Stamps.of(dates("2019-01-01", 4, "YS"))
    like = match_steps(years, Wanted(times, (0, 1)), None, "the cube", HeldNotes()).timing
    with pytest.raises(InputError, match="a lag is a step of 1 year"):
        match_steps(Stamps.of(times), Wanted(times, (0, 1), like=like), None, "the cube", HeldNotes())


def monitors_in(years):
    place = np.arange(len(years))
    return gpd.GeoDataFrame({"z": place**2.0, "year": years}, geometry=gpd.points_from_xy(place, place % 2))


@pytest.mark.parametrize(
    ("years", "is_steady", "cause"),
    [
        ([2001] * 4 + [2003] * 4, False, "no step"),
        ([2001] * 6 + [2002] * 2, False, "at least 4 values"),
        ([2001] * 7 + [None], False, "missing"),
        ([2001] * 4 + [2002] * 4, True, "tilt_spatial"),
    ],
)
def test_monitors_that_cannot_follow_the_counts_are_pooled_as_before(years, is_steady, cause):
    seen = monitors_in(years)
    wanted = Wanted(np.array([2001, 2002]), columns=("year",), is_steady=is_steady)
    notes = HeldNotes()
    found = read_monitors(seen, "z", None, notes, wanted)
    assert fingerprint(found) == fingerprint(read_monitors(seen.drop(columns="year"), "z", None, HeldNotes()))
    assert "pooled" in notes.messages[-1]
    assert cause in notes.messages[-1]


def test_monitors_whose_times_are_named_are_never_pooled():
    wanted = Wanted(np.array([2001, 2002]), columns=("year",))
    with pytest.raises(InputError, match="at 2002 needs at least 4"):
        read_monitors({"path": monitors_in([2001] * 6 + [2002] * 2), "time": "year"}, "z", None, HeldNotes(), wanted)
    found = read_monitors(monitors_in([2001] * 4 + [2002] * 4), "z", None, HeldNotes(), wanted)
    assert len(found.timing.axis.starts) == 2
