"""A year with a month, week or quarter in columns of their own gives the times of one column."""

import numpy as np
import pandas as pd
import pytest
from published import POLYGONS, SERIES, read, said

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main

MONTHS = ["2019-11", "2019-12", "2020-01", "2020-02"]
YEARS = [2019, 2019, 2020, 2020]


def series(**columns):
    step = SERIES["when"] - SERIES["when"].min()
    return SERIES.drop(columns="when").assign(**{name: np.array(each)[step] for name, each in columns.items()})


@pytest.mark.parametrize(
    ("parts", "whole"),
    [
        ({"year": YEARS, "month": [11, 12, 1, 2]}, MONTHS),
        ({"Mois": ["11", "12", "01", "02"], "an": np.array(YEARS, float)}, MONTHS),
        ({"year": YEARS, "period": ["Nov", "December", "JAN", "Feb."]}, MONTHS),
        ({"year": YEARS, "IsoWeek": [51, 52, 1, 2]}, ["2019-W51", "2019-W52", "2020-W01", "2020-W02"]),
        ({"year": [2004, 2004, 2005, 2005], "week": [51, 52, 1, 2]}, [200451, 200452, 200501, 200502]),
        ({"year": [2019] * 4, "week": [1, 2, 3, 4]}, ["2019-W01", "2019-W02", "2019-W03", "2019-W04"]),
        ({"year": YEARS, "period": ["Q3", "Q4", "Q1", "Q2"]}, ["2019Q3", "2019Q4", "2020Q1", "2020Q2"]),
        ({"year": ["2019/20"] * 4, "quarter": [1, 2, 3, 4]}, [f"2019/20 Q{each}" for each in (1, 2, 3, 4)]),
        (
            {"day": [30, 31, 1, 2], "month": [12, 12, 1, 1], "year": YEARS},
            ["2019-12-30", "2019-12-31", "2020-01-01", "2020-01-02"],
        ),
    ],
)
def test_parts_give_the_times_of_one_column(parts, whole):
    expected = read(series(when=whole), time="when").data
    table = series(**parts)
    stacked = POLYGONS.merge(table)
    for request in (
        read(table, time=list(parts)),
        read(None, stacked, time=list(parts)),
        read(table, stacked[["id", *parts, "geometry"]], time=list(parts)),
    ):
        assert request.data.times.dtype == expected.times.dtype
        np.testing.assert_array_equal(request.data.times, expected.times)
        np.testing.assert_array_equal(request.data.low, expected.low)


def test_a_flag_on_a_part_is_named():
    assert "2020*" in said(read(series(year=[2019, 2019, "2020*", 2020], month=[11, 12, 1, 2]), time=["year", "month"]))


def test_the_parts_stay_terms_and_totals_are_left_out():
    table = series(year=YEARS, month=[11, 12, 1, 2])
    yearly = table.groupby(["id", "year"], as_index=False)["cases"].sum().assign(month="Total")
    national = table.groupby(["year", "month"], as_index=False)["cases"].sum().assign(id="Ruritania")
    request = read(pd.concat([table, yearly, national]), time=["year", "month"], formula="cases ~ year + C(month)")
    assert "28 rows of the table are totals" in said(request)
    assert request.data.columns["month"][0].tolist() == [11, 12, 1, 2]
    assert request.data.columns["year"][0].tolist() == YEARS


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"year": YEARS, "period": [11, 12, 1, 2]}, "not clear what 'period'.*time_format"),
        ({"year": YEARS, "day_of_week": [3, 4, 1, 2]}, "not clear"),
        ({"year": YEARS, "day": [3, 4, 1, 2]}, "'day' counts days"),
        ({"year": YEARS, "month": [12, 13, 1, 2]}, "'2019-13' is none"),
        ({"year": YEARS, "month": [12, np.nan, 1, 2]}, "are missing"),
        ({"year": [19, 19, 20, 20], "month": [11, 12, 1, 2]}, "four digits"),
        ({"year": ["2019/20"] * 4, "month": [11, 12, 1, 2]}, "financial years"),
        ({"year": YEARS, "month": [2] * 4, "day": [1, 30, 1, 2]}, "2019-02-30"),
    ],
)
def test_unclear_parts_are_refused(parts, message):
    with pytest.raises(sda.InputError, match=message):
        read(series(**parts), time=list(parts))


def test_a_workflow_names_the_parts_and_their_unit(tmp_path, capsys):
    series(year=YEARS, period=[11, 12, 1, 2]).to_csv(tmp_path / "t.csv", index=False)
    POLYGONS.to_parquet(tmp_path / "r.parquet")
    (tmp_path / "w.toml").write_text("""
        [model]
        formula = "cases ~ 1"
        regions = "r.parquet"
        table = { path = "t.csv", time_format = "month" }
        id = "id"
        time = ["year", "period"]
    """)
    assert main(["plan", str(tmp_path / "w.toml")]) == 0
    assert "from 2019-11-01, 2019-12-01, 2020-01-01 to 2020-02-01" in capsys.readouterr().out
