"""Good rows and values are not taken for notes or codes, and codes are not taken for good values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from published import CLEAN, POLYGONS, SERIES, as_is, assert_reads_as, read, refusal, said, with_cells

import sdalgcp_dask as sda

NUMBERED = POLYGONS.assign(id=range(1, 13))
MONTHS = [*range(201901, 201913), 202001, 202002]


def saved(table, folder, **options):
    table.to_csv(folder / "t.csv", index=False, **options)
    return folder / "t.csv"


def at_times(times, **keys):
    return read({"path": pd.concat(CLEAN.assign(when=each) for each in times), **keys}, time="when")


@pytest.mark.parametrize("columns", [["id", "when", "cases"], ["when", "id", "cases"]])
@pytest.mark.parametrize("ids", [range(1, 13), [f"Town{letter}" for letter in "abcdefghijkl"]])
def test_last_rows_with_no_count_are_not_notes(columns, ids, tmp_path):
    regions = POLYGONS.assign(id=ids)
    early = pd.DataFrame({"id": ids, "when": "November 2020", "cases": 3})
    table = pd.concat([early, early.assign(when="December 2020", cases=np.nan)])[columns]
    for source in (table, saved(table, tmp_path)):
        data = read(source, regions, "cases ~ 1", time="when").data
        assert data.has_row.tolist() == [[[True], [True]]] * 12


@pytest.mark.parametrize("row", ["All Saints,3", "A11 (b),*", "Z9,<5"])
def test_a_region_with_no_polygon_is_no_total_or_note(row, tmp_path):
    path = saved(CLEAN[["id", "cases"]][:-1], tmp_path)
    path.write_text(path.read_text() + row)
    with pytest.raises(sda.InputError, match="have no polygon"):
        read(path, formula="cases ~ 1", suppressed=(1, 4))


def test_a_total_that_has_a_polygon_is_refused():
    regions = POLYGONS.copy()
    regions.loc[12] = {"id": "UK", "geometry": shapely.union_all(POLYGONS.geometry)}
    total = pd.DataFrame({"id": ["UK"], "x": 0, "pop": 60_000, "cases": CLEAN["cases"].sum()})
    table = pd.concat([CLEAN, total])
    assert "UK are the sums" in refusal(table, regions)
    assert "UK are the sums" in refusal(with_cells("cases", "<20", table=table), regions)
    assert not said(read(table, as_is(regions, "geometry")))
    assert not said(read(pd.concat([CLEAN, total.assign(cases=total["cases"] // 2)]), regions))
    regions.loc[12] = {"id": "South", "geometry": shapely.union_all(POLYGONS.geometry[:4])}
    assert "South are the sums" in refusal(
        pd.concat([CLEAN, total.assign(id="South", cases=CLEAN["cases"][:4].sum())]), regions
    )


def test_a_notes_column_needs_no_name_but_a_row_that_slid_is_refused(tmp_path):
    path = saved(CLEAN.assign(**{"": ["revised", *[None] * 11]}), tmp_path)
    assert_reads_as(path, CLEAN)
    path.write_text(path.read_text().replace("A03,", "A03,1,"))
    with pytest.raises(sda.InputError, match="Row 5"):
        read(path)


def test_layouts_of_r_and_of_eurostat(tmp_path):
    path = tmp_path / "t.txt"
    path.write_text("id x pop cases\n" + CLEAN.set_axis(range(1, 13)).to_csv(sep=" ", header=False))
    assert_reads_as(path, CLEAN)
    wide = SERIES.pivot(index="id", columns="when", values="cases").rename("A,{}".format)
    wide.rename_axis("freq,geo\\TIME_PERIOD").to_csv(path, sep="\t")
    keys = {"path": path, "id": "geo", "wide": "cases", "where": {"freq": "A"}}
    assert_reads_as(keys, SERIES, formula="cases ~ 1", time="when")


def test_an_old_workbook():
    """The file, written with xlwt, has a sheet of notes, a title, dates, a bound and a footnote."""
    when = np.repeat(["2020-01-01", "2020-02-01"], 12)
    clean = pd.DataFrame({"id": [*POLYGONS["id"]] * 2, "when": when, "cases": ["<5", *range(1, 24)]})
    assert_reads_as(Path(__file__).with_name("counts.xls"), clean, formula="cases ~ 1", time="when")


def test_stata_labels_hide_neither_ids_nor_numbers(tmp_path):
    table = CLEAN.assign(id=range(1, 13), x=range(12))
    path = tmp_path / "t.dta"
    towns = [f"Town {number}" for number in table["id"]]
    table.to_stata(path, write_index=False, value_labels={"id": dict(enumerate(towns, 1))})
    assert_reads_as(path, table, regions=NUMBERED)
    assert_reads_as(path, table.assign(id=towns), regions=POLYGONS.assign(id=towns))
    table.to_stata(path, write_index=False, value_labels={"x": {0: "not stated"}})
    with pytest.raises(sda.InputError, match="must hold numbers, but has 'not stated'"):
        read(path, NUMBERED)


def test_dressed_names_ids_and_numbers(tmp_path):
    assert_reads_as(saved(CLEAN.rename(columns={"cases": "Cases [note 1]"}), tmp_path), CLEAN)
    assert_reads_as(CLEAN.assign(id=CLEAN["id"].map('="{}"'.format)), CLEAN)
    assert_reads_as(CLEAN.set_index("id").to_xarray().assign_coords(id=np.array(CLEAN["id"], "S3")), CLEAN)
    assert_reads_as(with_cells("x", "\u20130.13"), with_cells("x", -0.13))
    assert_reads_as(with_cells("x", "\uff0d\uff10\uff0e\uff11"), with_cells("x", -0.1))


def test_flags_on_other_columns_are_named_and_categories_keep_their_letters(tmp_path):
    for column, number in [("pop", 5552), ("x", -0.25)]:
        flagged = with_cells(column, f"{number} p")
        for source in (flagged, saved(flagged, tmp_path)):
            assert "flag after the number" in said(assert_reads_as(source, with_cells(column, number)))
    request = read(CLEAN.assign(x=["1a", "1b", "2"] * 4))
    assert set(request.data.columns["x"].flat) == {"1a", "1b", "2"}


def test_three_decimals_in_every_value_are_refused_outside_csv(tmp_path):
    table = CLEAN.assign(pop=[f"{pop / 1000:.3f}" for pop in CLEAN["pop"]], x=1)
    assert "'decimal'" in refusal(saved(table, tmp_path, sep="\t"))
    assert not said(read(saved(table, tmp_path)))


def test_codes_beside_each_other_or_among_categories_are_refused():
    assert "9998, 9999" in refusal(with_cells("x", 9999, 9998))
    assert "':', '-9999'" in refusal(CLEAN.assign(x=[":", "-9999", *["urban", "rural"] * 5]))
    assert not said(read(CLEAN.assign(x=np.geomspace(1e15, 1e22, 12))))


@pytest.mark.parametrize("cells", [["[z]"], ["<5", ":"]])
def test_a_mark_that_may_not_mean_suppressed_needs_its_own_meaning(cells):
    assert f"the mark {cells[-1]!r}" in refusal(with_cells("cases", *cells), suppressed=(1, 4))
    assert not said(read(with_cells("cases", *cells), suppressed={cells[-1]: (1, 4)}))


@pytest.mark.parametrize("slip", ["Urban", "urban.", "ur ban"])
def test_categories_that_are_spelled_alike_are_refused(slip):
    table = CLEAN.assign(x=[slip, *["urban"] * 5, "Goia\u0301s", *["Goi\u00e1s"] * 5])
    assert "spelled much alike" in refusal(table)
    assert len(set(read(as_is(table, "x")).data.columns["x"].flat)) == 3


def test_na_is_a_category_among_codes_and_missing_among_words(tmp_path):
    codes = CLEAN.assign(x=["NA", "EU", "AF"] * 4)
    assert_reads_as(saved(codes, tmp_path), codes)
    assert "NA" in read(codes).data.columns["x"]
    words = saved(CLEAN.assign(x=["NA", "urban", "rural"] * 4), tmp_path)
    assert "If NA is a category" in refusal(words)
    assert "NA" in read(as_is(words, "x")).data.columns["x"]
    groups = pd.concat([CLEAN.assign(born="NA"), CLEAN.assign(born="EU", pop=CLEAN["pop"] + 1, cases=2)])
    assert read(saved(groups, tmp_path), strata="born").data.strata.labels == (("EU",), ("NA",))


def test_fills_that_absent_makes_zero_are_named():
    counts = xr.Dataset({"cases": ("id", [255, *range(11)], {"_FillValue": 255})}, {"id": list(POLYGONS["id"])})
    assert "fill value" in said(read(counts, formula="cases ~ 1", absent="zero"))


def test_rows_that_where_may_lose_by_accident_are_named():
    for sexes, words in [(["p", *"P" * 11], "is 'p'"), (["P", None, None] * 4, "merged cells")]:
        assert words in refusal({"path": CLEAN.assign(sex=sexes), "where": {"sex": "P"}})
    assert "merged cells" in said(read({"path": CLEAN.assign(sex=[None, *"P" * 11]), "where": {"sex": "P"}}))
    with pytest.raises(sda.InputError, match="merged cells"):
        read(SERIES.assign(id=SERIES["id"].mask(SERIES["id"].duplicated())), time="when")


@pytest.mark.parametrize(("style", "start"), [("%Y%W", "2019-10-07"), ("%Y%U", "2017-10-01")])
def test_week_zero_starts_on_new_years_day(style, start):
    days = pd.Series(pd.date_range(start, periods=200))
    firsts = days.groupby(days.dt.strftime(style)).min()
    for keys in ({}, {"time_format": "week"}, {"time_format": style}):
        np.testing.assert_array_equal(at_times(firsts.index, as_is="when", **keys).data.times, firsts)
    with pytest.raises(sda.InputError, match="change their length"):
        at_times(firsts.index)


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (["112019", "122019", "012020"], "time_format"),
        ([30122019, 6012020, 13012020, 13012021], "time_format"),
        ([2019365, 2020001, 2020002], "jump from 2019365 to 2020001"),
        (["9899", "9900", "0001", "0102"], "time_format"),
        ([191230, 200106, 200113], "%y%m%d"),
        ([51, 52, 1, 2], "name the year too"),
        ([*MONTHS, 201913], "201913 for a year's total"),
        ([2018, 2019, 9999], "hold 9999"),
        ([2018, 2019, 0], "hold 0"),
    ],
)
def test_times_that_may_be_codes_are_refused_until_they_are_settled(times, words):
    with pytest.raises(sda.InputError, match=words):
        at_times(times)
    assert len(at_times(times, time_format="number", as_is=["when"]).data.times) == len(times)


@pytest.mark.parametrize("times", [[1950, 2019, 2020], [0, 1, 2], range(90, 110), [19000, 19001, 19020], range(1, 13)])
def test_plain_times_are_left_in_peace(times):
    assert not said(at_times(times))


@pytest.mark.parametrize(
    "times", [[*MONTHS, 201999], [*MONTHS, 201900], [2018, 2019, -9999], ["2019-01-01", "9999-12-31"]]
)
def test_a_code_that_can_be_no_time_is_refused(times):
    with pytest.raises(sda.InputError, match=f"{times[-1]}.*remove its rows"):
        at_times(times)


def test_a_spreadsheets_day_numbers_are_dates(tmp_path):
    path = saved(pd.concat(CLEAN.assign(when=day) for day in (45292, 45299)), tmp_path)
    assert read(path, time="when").data.times[0] == np.datetime64("2024-01-01")
    assert read({"path": path, "time_format": "number"}, time="when").data.times[0] == 45292


def test_any_space_in_an_id_is_a_space():
    regions = POLYGONS.assign(id="Area " + POLYGONS["id"])
    assert read(CLEAN.assign(id="Area\u00a0" + CLEAN["id"]), regions).data.has_row.all()


def test_a_small_code_that_repeats_outside_the_other_values_is_refused():
    table = SERIES.assign(x=np.linspace(-2.5, 2.5, len(SERIES)))
    assert "holds -9 in 3 rows" in refusal(with_cells("x", -9, -9, -9, table=table), time="when")
    assert not said(read(with_cells("x", -1, -1, -1, table=table), time="when"))


@pytest.mark.parametrize("last", ["2021Q1", "2021-01", "Jan 2021"])
def test_years_and_a_shorter_period_are_not_alike(last):
    table = SERIES.assign(when=SERIES["when"].map({2010: "2018", 2011: "2019", 2012: "2020", 2013: last}))
    assert "change their length" in refusal(table, time="when")


@pytest.mark.parametrize(
    "names", ["Enero de|Febrero de|Marzo de|Abril de", "janv.|févr.|mars|avril", "Jan|Feb|Mär|Apr"]
)
def test_months_in_other_languages(names):
    months = {2010 + place: f"{name} 2024" for place, name in enumerate(names.split("|"))}
    times = read(SERIES.assign(when=SERIES["when"].map(months)), time="when").data.times
    np.testing.assert_array_equal(times, pd.date_range("2024-01-01", periods=4, freq="MS"))


def test_what_is_no_table_file_is_named(tmp_path):
    CLEAN.to_html(tmp_path / "t.xls")
    assert "web page" in refusal(tmp_path / "t.xls")
    assert "not a URL" in refusal("https://example.invalid/t.csv")
