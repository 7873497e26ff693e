"""Times that may stand for another period, and monitors whose times cannot serve the counts."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sdalgcp_dask.errors import HeldNotes, InputError
from sdalgcp_dask.inputs.layers.monitors import read_monitors
from sdalgcp_dask.inputs.steps.axes import Stamps, read_stamps
from sdalgcp_dask.inputs.steps.matching import Wanted, match_steps
from sdalgcp_dask.store.keys import fingerprint


def dates(start, periods, freq="D"):
    return pd.date_range(start, periods=periods, freq=freq).to_numpy()


@pytest.mark.parametrize(
    ("steps", "times", "resample", "message"),
    [
        (dates("2021-06-01", 9), dates("2021-06-02 22:00", 3), None, "counts are stamped 22:00"),
        (dates("2021-06-01 18:30", 9), dates("2021-06-03", 3), None, "the cube are stamped 18:30"),
        (dates("2021-01-03", 9, "W-SUN"), dates("2021-01-09", 3, "W-SAT"), None, 'another weekday.*"dated"'),
        (dates("2021-01-01", 60), dates("2021-01-10", 3, "W"), "mean", 'date of the table may be.*"dated"'),
        (dates("2019-01-01", 48, "MS"), dates("2020-07-01", 2, "YS-JUL"), "mean", "date of the table may be"),
        (dates("2020-12-01", 30, "W-SAT"), dates("2021-01-01", 3, "MS"), "sum", "date of the cube may be"),
        (dates("2021-01-01", 5, "2MS"), dates("2021-01-01", 3, "MS"), "sum", "longer than the counts' periods"),
    ],
)
def test_stamps_that_may_mean_another_period_are_refused(steps, times, resample, message):
    with pytest.raises(InputError, match=message):
        match_steps(Stamps.of(steps), Wanted(times, dated=None), resample, "the cube", HeldNotes())


@pytest.mark.parametrize(
    ("steps", "times", "resample", "dated", "first"),
    [
        (dates("2021-06-01 22:00", 9), dates("2021-06-02 22:00", 3), None, None, 1),
        (dates("2021-06-01 22:00", 9), dates("2021-06-03", 3), None, "start", 1),
        (dates("2021-06-01 22:00", 9), dates("2021-06-03", 3), None, "end", 2),
        (dates("2021-06-01 12:00", 9), dates("2021-06-02 23:59:59", 3), None, None, 1),
        (dates("2021-06-01", 99, "h"), dates("2021-06-02", 2), "mean", None, 24),
        (dates("2021-06-01", 99, "h"), dates("2021-06-02", 2), "mean", "end", 25),
        (dates("2021-01-02", 9, "W-SAT"), dates("2021-01-09", 3, "W-SAT"), None, None, 1),
        (dates("2021-01-01", 9, "MS"), dates("2021-03-01", 3, "MS"), None, "end", 3),
    ],
)
def test_stamps_that_are_clear_or_explained_are_matched(steps, times, resample, dated, first):
    notes = HeldNotes()
    schedule = match_steps(Stamps.of(steps), Wanted(times, dated=None), resample, "the cube", notes, dated)
    assert (schedule.sources[0].first, notes.messages) == (first, [])


@pytest.mark.parametrize(("zone", "freq"), [("Europe/Berlin", "D"), ("Europe/London", "MS"), ("Pacific/Auckland", "D")])
def test_steps_in_a_time_zone_match_their_local_dates(zone, freq):
    zoned = pd.date_range("2021-01-01", periods=6, freq=freq, tz=zone)
    wanted = Wanted(dates("2021-01-01", 6, freq)[2:5], columns=("year",))
    notes = HeldNotes()
    stamps = read_stamps(xr.Dataset(coords={"time": zoned})["time"], "the cube", notes, wanted.times)
    assert match_steps(stamps, wanted, None, "the cube", notes).sources[0].first == 2
    assert read_monitors(monitors_in(zoned.repeat(4)), "z", None, notes, wanted).at_step(0).values.min() == 8**2
    assert not notes.messages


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
    ("years", "cause"),
    [([2001] * 4 + [2003] * 4, "no step"), ([2001] * 6 + [2002] * 2, "at 2002 needs at least 4 values")],
)
def test_monitors_that_cannot_follow_the_counts_are_refused_unless_pooled(years, cause):
    seen = monitors_in(years)
    wanted = Wanted(np.array([2001, 2002]), columns=("year",))
    with pytest.raises(InputError, match=f'{cause}.*"time": false'):
        read_monitors(seen, "z", None, HeldNotes(), wanted)
    pooled = read_monitors({"path": seen, "time": False}, "z", None, HeldNotes(), wanted)
    assert fingerprint(pooled) == fingerprint(read_monitors(seen.drop(columns="year"), "z", None, HeldNotes()))


def test_monitors_whose_times_have_another_name_must_give_it():
    seen = pd.concat([monitors_in([year] * 4).eval("z = z + year") for year in (2001, 2002)])
    wanted = Wanted(np.array([2001, 2002]), columns=("period",))
    with pytest.raises(InputError, match="several values"):
        read_monitors(seen, "z", None, HeldNotes(), wanted)
    assert read_monitors({"path": seen, "time": "year"}, "z", None, HeldNotes(), wanted).at_step(1).values.min() == 2002
