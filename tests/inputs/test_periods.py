"""The days that the counts' times stand for: calendars of weeks, DHIS2's codes, and periods of changing length."""

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from published import CLEAN, POLYGONS, read, refusal

import sdalgcp_dask as sda


def rows_at(**columns):
    return CLEAN.merge(pd.DataFrame(columns), how="cross")


def days_of(keys=None, **columns):
    data = read({"path": rows_at(**columns), **(keys or {})}, time=list(columns)).data
    return [str(time)[:10] for time in data.times]


@pytest.mark.parametrize(
    ("name", "time_format", "first"),
    [
        ("mmwr_week", None, "2026-01-04"),
        ("MMWRweek", "week", "2026-01-04"),
        ("epiweek", None, "2026-01-04"),
        ("week", "mmwr_week", "2026-01-04"),
        ("period", "mmwr_week", "2026-01-04"),
        ("iso_week", None, "2025-12-29"),
        ("epi_week", "iso_week", "2025-12-29"),
        ("week", None, "2025-12-29"),
    ],
)
def test_a_name_or_a_key_settles_the_calendar_of_weeks(name, time_format, first):
    keys = {"time_format": time_format}
    expected = list(pd.date_range(first, periods=10, freq="7D").strftime("%Y-%m-%d"))
    assert days_of(keys, year=2026, **{name: range(1, 11)}) == expected
    assert days_of(keys, **{name: range(202601, 202611)}) == expected


def test_a_53rd_week_must_be_in_the_stated_calendar():
    assert days_of({"time_format": "mmwr_week"}, when=[202553, 202601]) == ["2025-12-28", "2026-01-04"]
    assert "no week 53" in refusal({"path": rows_at(when=[202553]), "time_format": "iso_week"}, time="when")


def test_weeks_of_no_known_calendar_are_not_matched_to_a_cube():
    days = pd.date_range("2025-12-01", "2026-03-01")
    grid = {"time": days, "y": [5_002_250, 5_000_750], "x": [501_000, 503_000]}
    cube = xr.DataArray(np.ones((len(days), 2, 2)), grid).rio.write_crs(POLYGONS.crs)
    options = {"formula": "cases ~ z", "time": ["year", "week"], "rasters": {"z": {"path": cube, "resample": "mean"}}}
    table = rows_at(year=2026, week=[1, 2, 3])
    assert "six days apart in 2026" in refusal(table, **options)
    assert read({"path": table, "time_format": "mmwr_week"}, **options).data.dated == "start"


def test_a_name_settles_months_against_weeks_and_years():
    assert days_of(month=[202401, 202402]) == days_of(pe=[202401, 202402]) == ["2024-01-01", "2024-02-01"]
    assert days_of(month=["2006-07", "2007-08"]) == ["2006-07-01", "2007-08-01"]
    assert days_of(year=["2006-07", "2007-08"]) == ["2006", "2007"]
    assert days_of(when=["2006-07", "2007-08", "2008-09"]) == ["2006", "2007", "2008"]


@pytest.mark.parametrize(
    ("codes", "firsts"),
    [
        ("2023W52|2024W1", "2023-12-25|2024-01-01"),
        ("2023SunW52|2024SunW1", "2023-12-24|2023-12-31"),
        ("2024WedW1|2024WedW2", "2024-01-03|2024-01-10"),
        ("2024ThuW1|2024ThuW2", "2024-01-04|2024-01-11"),
        ("2024SatW1|2024SatW2", "2023-12-30|2024-01-06"),
        ("2024BiW1|2024BiW2", "2024-01-01|2024-01-15"),
        ("202306B|202401B", "2023-11-01|2024-01-01"),
        ("2023S2|2024S1", "2023-07-01|2024-01-01"),
        ("2023AprilS2|2024AprilS1", "2023-10-01|2024-04-01"),
        ("2024NovS1|2024NovS2", "2023-11-01|2024-05-01"),
        ("2023July|2024July", "2023-07-01|2024-07-01"),
        ("2023Nov|2024Nov", "2022-11-01|2023-11-01"),
        ("2023Oct|2023Nov", "2023-10-01|2023-11-01"),
        ("2022-01-03/2022-01-09|2022-01-10/2022-01-16", "2022-01-03|2022-01-10"),
        ("W1 2024-01-01 - 2024-01-07|W2 2024-01-08 - 2024-01-14", "2024-01-01|2024-01-08"),
        ("November - January 2024|February - April 2024", "2023-11-01|2024-02-01"),
        ("2024-01-D3|2024-02-D1", "2024-01-21|2024-02-01"),
        ("2024 dekad 3|2024 dekad 4", "2024-01-21|2024-02-01"),
    ],
)
def test_periods_are_their_first_days(codes, firsts):
    assert days_of(when=codes.split("|")) == firsts.split("|")


def test_a_key_or_a_name_says_which_day_a_date_is():
    days = ["2024-01-06", "2024-01-13"]
    assert read(rows_at(day=days), time="day").data.dated is None
    assert read(rows_at(week_ending=days), time="week_ending").data.dated == "end"
    assert read({"path": rows_at(day=days), "dated": "end"}, time="day").data.dated == "end"
    assert "'dated' is for dates" in refusal({"path": rows_at(day=[1, 2]), "dated": "end"}, time="day")


def steady_rate(edges):
    edges = pd.DatetimeIndex(edges)
    table = rows_at(when=edges[:-1], days=np.diff(edges) // np.timedelta64(1, "D"))
    return table.assign(cases=np.random.default_rng(0).poisson(table["days"] * table["pop"] / 5000))


@pytest.mark.parametrize(("long", "short"), [("MS", "7D"), ("QS", "MS"), ("YS", "MS"), ("7D", "D")])
def test_periods_that_change_their_length_need_person_time(long, short):
    earlier = pd.date_range("2020-01-01", periods=5, freq=long)
    table = steady_rate(earlier[:-1].append(pd.date_range(earlier[-1], periods=8, freq=short)))
    assert "person-time" in refusal(table, time="when")
    for source, offset in [(table, "pop * days"), ({"path": table, "as_is": ["when"]}, "pop")]:
        assert len(read(source, formula=f"cases ~ offset(log({offset}))", time="when").data.times) == 11


@pytest.mark.parametrize("place", [0, 5])
def test_one_long_period_is_refused_and_one_gap_is_not(place):
    edges = pd.date_range("2020-01-01", periods=24, freq="MS")
    table = steady_rate(edges.delete(range(place + 1, place + 12)))
    assert "person-time" in refusal(table, time="when")
    assert not read(table, formula="cases ~ offset(log(pop * days))", time="when").notes.messages
    monthly = steady_rate(edges)
    assert not read(monthly[monthly["when"].isin(table["when"])], time="when").notes.messages


@pytest.mark.parametrize("day", [0, 14, -1])
def test_skipped_months_are_no_longer_periods_on_any_day_or_in_any_season(day):
    months = pd.date_range("2020-01-01", periods=24, freq="MS").delete([16, 18, 20]) + pd.Timedelta(days=day)
    table = rows_at(when=months)
    assert not read(table.assign(cases=np.where(table["when"] > "2020-11-20", 50, 10)), time="when").notes.messages


def test_stated_lengths_that_differ_are_refused_and_skipped_periods_are_not():
    for labels in (["2001-2003", "2004-2008"], ["2024-01-01/2024-01-07", "2024-01-08/2024-01-10"]):
        assert "change their length" in refusal(rows_at(when=labels), time="when")
    monthly = steady_rate(pd.date_range("2020-01-01", periods=25, freq="MS"))
    for table in (monthly, monthly[(monthly["when"].dt.year > 2020) | (monthly["when"].dt.month % 3 == 1)]):
        assert not read(table, time="when").notes.messages


def test_a_forecast_keeps_the_fits_calendar_and_day():
    table = rows_at(year=2025, week=range(45, 54)).assign(cases=range(108))
    fit = sda.fit("cases ~ offset(log(pop))", POLYGONS, table, "id", ["year", "week"], spatial=False)
    assert fit.forecast(rows_at(year=[2026], week=[1]))["time"].item() == pd.Timestamp("2026-01-04")
    with pytest.raises(sda.InputError, match="Date them as the fit's table did"):
        fit.forecast({"path": rows_at(day=["2026-01-10"]), "dated": "end"}, time="day")
