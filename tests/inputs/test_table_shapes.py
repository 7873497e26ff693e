"""Lists of cases, wide tables and people in a table of their own give the arrays of the one long table."""

import numpy as np
import pandas as pd
import pytest
from published import POLYGONS, read, refusal, said

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main

FORMULA = "cases ~ offset(log(pop))"
AGES = {"0-4": range(5), "5-14": range(5, 15), "15+": range(15, 30)}
KEYS = ["id", "year", "age", "sex"]
BY_ALL = {"formula": FORMULA, "time": "year", "strata": ["age", "sex"]}
_RNG = np.random.default_rng(5)
LONG = pd.MultiIndex.from_product([POLYGONS["id"], [2020, 2021, 2022], list(AGES), list("fm")], names=KEYS).to_frame(
    index=False
)
LONG["pop"] = 30.0 * _RNG.integers(10, 90, len(LONG))
LONG["cases"] = _RNG.poisson(LONG["pop"] / 1000)
CASES = LONG.drop(columns="pop")
PEOPLE = LONG.drop(columns="cases")


def listed(table):
    return table.loc[table.index.repeat(table["cases"])].drop(columns=["cases", "pop"], errors="ignore")


def arrays(table, regions=POLYGONS, **options):
    data = read(table, regions, **options).data
    return {"times": data.times, "labels": data.strata.labels, "low": data.low, **data.cell_columns}


def assert_alike(table, long, **options):
    np.testing.assert_equal(arrays(table, **options), arrays(long, **options))


def test_tables_are_joined_in_any_order_and_with_keys_of_their_own(tmp_path):
    more = pd.concat([PEOPLE, PEOPLE.assign(year=PEOPLE["year"] - 10), PEOPLE[:18].assign(id="Abroad")])
    more.rename(columns={"id": "Area"}).assign(sex=more["sex"].str.upper()).to_csv(tmp_path / "p.csv", sep=";")
    for tables in ([CASES, PEOPLE[::-1]], (PEOPLE, CASES), [CASES, {"path": tmp_path / "p.csv", "id": "Area"}]):
        assert_alike(tables, LONG, **BY_ALL)


def test_a_table_may_have_only_some_of_the_keys():
    regions = POLYGONS.assign(district=["north", "south", "east"] * 4)
    steady = PEOPLE[PEOPLE["year"] == 2020].drop(columns="year")
    further = [
        steady,
        pd.DataFrame({"year": [2022, 2021, 2020], "price": [3.0, 1, 2]}),
        pd.DataFrame({"district": ["east", "north", "south"], "beds": [5.0, 7, 6]}),
        pd.DataFrame({"age": list(AGES), "smoking": [0, 0.1, 0.3]}),
    ]
    long = CASES.merge(regions[["id", "district"]])
    for table in further:
        long = long.merge(table)
    options = BY_ALL | {"formula": "cases ~ price + beds + smoking + offset(log(pop))", "regions": regions}
    assert_alike([CASES, *further], long, **options)


def test_yearly_people_serve_weeks_and_months():
    people = PEOPLE.groupby(["id", "year"], as_index=False)["pop"].sum()
    weeks = pd.DataFrame({"week": ["2019-W52", "2020-W01", "2020-W53", "2021-W01"], "year": [2019, 2020, 2020, 2021]})
    months = pd.DataFrame({"year": [2020, 2020, 2021], "month": [11, 12, 1]})
    for times, time in [(weeks[1:], "week"), (months, ["year", "month"])]:
        cases = POLYGONS[["id"]].merge(times, how="cross").assign(cases=range(36))
        own = cases.drop(columns="year") if time == "week" else cases
        assert_alike([own, people], cases.merge(people), formula=FORMULA, time=time)


def by_single_years():
    years = pd.DataFrame(
        [(band, age, len(own)) for band, own in AGES.items() for age in own], columns=["age", "n", "size"]
    )
    people = PEOPLE.merge(years).eval("pop = pop / size")
    return people.assign(age=people["n"].astype(str).replace("29", "29+"))[[*KEYS, "pop"]]


def test_people_by_single_years_are_summed_into_the_counts_bands():
    people = by_single_years()
    assert_alike([CASES, people], LONG, **BY_ALL)
    bounds = {"age": {"0-4": "0", "5-14": "5", "15+": "15"}}
    assert_alike([CASES.replace(bounds), people], LONG.replace(bounds), **BY_ALL)
    assert "'pop' of table 2" in refusal([CASES, people[1:]], **BY_ALL)
    assert "no rows whose 'age' is '5-14'" in refusal([CASES, people[people["age"] != "7"]], **BY_ALL)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([CASES, pd.concat([PEOPLE.assign(race=1), PEOPLE.assign(race=2)])], "several rows.*differ in 'race'"),
        ([CASES, PEOPLE[PEOPLE["year"] < 2022]], "'pop' of table 2.* missing in 72 rows: A00 at 2022"),
        ([CASES, PEOPLE.assign(year=PEOPLE["year"] - 9)], "none of the counts' times"),
        ([LONG, PEOPLE], "'pop' is a column of both"),
        ([CASES, pd.DataFrame({"pop": [3]})], "shares no key"),
        ([CASES, PEOPLE.groupby("id", as_index=False)["pop"].sum()], "same at every level"),
        ([], "empty list"),
    ],
)
def test_tables_that_cannot_be_joined_are_refused(tables, message):
    with pytest.raises(sda.InputError, match=message):
        read(tables, **BY_ALL)


def test_absent_rows_take_their_people_from_the_other_table():
    long = LONG.assign(cases=LONG["cases"].where(LONG["age"] != "0-4", 0))
    some = long[long["cases"] > 0].drop(columns="pop")
    assert_alike([some, PEOPLE], long, absent="zero", **BY_ALL | {"formula": "cases ~ C(age) + offset(log(pop))"})


def test_a_list_of_cases_is_counted_with_its_empty_times_and_strata():
    long = LONG.assign(cases=LONG["cases"].where((LONG["age"] != "0-4") | (LONG["sex"] == "f"), 0))
    long = pd.concat(
        [long, long[long["year"] == 2022].assign(year=2023, cases=0), long[long["year"] == 2020].assign(year=2024)]
    )
    long = long.reset_index(drop=True)
    cases = listed(long)
    cases["age"] = [_RNG.choice(AGES[band]) + 0.5 for band in cases["age"]]
    totals = long.groupby(["id", "year", "sex"], as_index=False)["pop"].sum().assign(age="T")
    for people in (long, pd.concat([long, totals])):
        assert_alike([{"path": cases, "count": "cases"}, people.drop(columns="cases")], long, **BY_ALL)


@pytest.mark.parametrize(
    ("time_format", "first", "totals"),
    [
        (None, "2024-01-06", [1, 2, *[0] * 24, 1]),
        ("iso_week", "2024-01-01", [3, 0, 0, 0, 1]),
        ("mmwr_week", "2023-12-31", [1, 2, 0, 0, 1]),
        ("month", "2024-01-01", [3, 1]),
    ],
)
def test_the_days_of_cases_are_grouped_into_periods(time_format, first, totals):
    cases = pd.DataFrame(
        {"id": "A03", "onset": ["2024-01-06 10:30", "2024-01-07 08:00", "2024-01-07 09:00", "2024-02-01 23:00"]}
    )
    data = read({"path": cases, "count": "cases", "time_format": time_format}, formula="cases ~ 1", time="onset").data
    assert data.times[0] == np.datetime64(first)
    assert data.low.sum(axis=(0, 2)).tolist() == totals


def test_no_case_is_lost_from_a_list():
    cases = pd.DataFrame({"id": ["A00", "A00", "Z9"], "x": [1, 2, 3]})
    assert "have no polygon: Z9" in refusal({"path": cases, "count": "cases"}, formula="cases ~ 1")
    named = cases.replace("Z9", "Rio de Janeiro")
    assert "have no polygon: Rio" in refusal({"path": named, "count": "cases"}, formula="cases ~ 1")
    assert "'x' differs between cases" in refusal({"path": cases[:2], "count": "cases"}, formula="cases ~ x")
    assert "Leave absent= out" in refusal({"path": cases[:2], "count": "cases"}, formula="cases ~ 1", absent="missing")
    assert '"count"' in refusal(cases[:2], formula="cases ~ 1")


@pytest.mark.parametrize(("column", "cell"), [("sex", 9), ("age", -1), ("age", 999), ("age", "#DIV/0!")])
def test_a_case_of_no_known_stratum_is_put_in_none(column, cell):
    coded = {"sex": {"f": 1, "m": 2}}
    cases = listed(LONG).replace(coded).reset_index(drop=True).astype(object)
    cases.loc[0, column] = cell
    assert repr(column) in refusal([{"path": cases, "count": "cases"}, PEOPLE.replace(coded)], **BY_ALL)


def test_a_spreadsheets_day_numbers_are_counted_by_month_and_other_numbers_are_not():
    keys = {"count": "cases", "time_format": "month"}
    cases = pd.DataFrame({"id": "A03", "onset": [45292, 45300, 45323]})
    assert read({"path": cases, **keys}, formula="cases ~ 1", time="onset").data.low.sum(axis=(0, 2)).tolist() == [2, 1]
    assert "no dates" in refusal({"path": cases.assign(onset=[1, 2, 3]), **keys}, formula="cases ~ 1", time="onset")


def widened(table, by, header):
    wide = table.pivot(index=[key for key in KEYS if key not in by], columns=by)
    wide.columns = [
        header.format(name, *levels).removeprefix("bare_cases_").removeprefix("bare_") for name, *levels in wide.columns
    ]
    return wide.reset_index()


@pytest.mark.parametrize(
    ("by", "header"),
    [
        (["age"], "{}_{}"),
        (["age"], "{1} {0}"),
        (["age"], "bare_{}_{}"),
        (["sex"], "{}.{}"),
        (["sex"], "bare_{}_{}"),
        (["sex", "age"], "{}_{}_{}"),
        (["sex", "age"], "bare_{}_{}{}"),
        (["age", "year"], "{}_{}_{}"),
        (["year", "age", "sex"], "{} {} {} {}"),
    ],
)
def test_headers_may_be_strata_and_times(by, header, tmp_path):
    widened(LONG, by, header).assign(name="A town", PM10=3.5, LAD11NM="A district").to_csv(
        tmp_path / "t.csv", index=False
    )
    assert_alike({"path": tmp_path / "t.csv", "wide": "cases"}, LONG, **BY_ALL)
    assert_alike([CASES, {"path": widened(PEOPLE, by, header), "wide": "pop"}], LONG, **BY_ALL)


def test_a_column_of_totals_is_no_stratum():
    totals = LONG.groupby(["id", "year", "sex"], as_index=False)[["pop", "cases"]].sum().assign(age="total")
    wide = {"path": widened(pd.concat([LONG, totals]), ["age"], "{}_{}"), "wide": "cases"}
    assert_alike(wide, LONG, **BY_ALL)
    bare = wide["path"].rename(columns={"pop_total": "pop", "cases_total": "cases"})
    assert_alike(wide | {"path": bare}, LONG, regions=POLYGONS.assign(pop=1), **BY_ALL)
    assert not said(read(wide | {"where": {"age": ["0-4", "5-14"]}}, **BY_ALL))


def test_each_disease_of_a_list_has_every_time_and_is_forecast_from_a_list_of_tables():
    rare = listed(LONG[LONG["year"] > 2020])
    cases = pd.concat([listed(LONG).assign(disease="common"), rare.assign(disease="rare")])
    tables = [PEOPLE[:9], PEOPLE[9:], {"path": cases, "count": "cases"}]
    fit = sda.fit_each(
        "disease", FORMULA, POLYGONS, tables, "id", "year", strata=["age", "sex"], spatial=False, nugget=False
    )["rare"]
    assert fit.predict()["observed"].sum("region").values.tolist() == [0, *rare.groupby("year").size()]
    assert fit._data.facts["reading"]["lists_cases"]
    assert fit.predict(standard="esp2013")["standardised_rate"].attrs["standardised_for"] == "age, sex"
    later = LONG[LONG["year"] == 2022].assign(year=2023)
    expected = fit.forecast(later)
    for tables in (
        [{"path": listed(later), "count": "cases"}, later.drop(columns="cases")],
        [
            later.drop(columns=["pop", "year"]).merge(pd.DataFrame({"year": [2023]}), how="cross"),
            later[["id", "age", "sex", "pop"]],
        ],
        {"path": widened(later, ["age"], "{}_{}"), "wide": "cases"},
    ):
        found = fit.forecast(tables)
        for name in ("fitted", "observed"):
            np.testing.assert_allclose(found[name], expected[name])


def test_a_workflow_takes_a_list_and_its_plan_says_how_each_was_read(tmp_path, capsys):
    POLYGONS.to_parquet(tmp_path / "r.parquet")
    listed(LONG).to_csv(tmp_path / "cases.csv", index=False)
    widened(by_single_years(), ["year"], "{}_{}").to_csv(tmp_path / "people.csv", index=False)
    (tmp_path / "w.toml").write_text(f"""
        [model]
        formula = "{FORMULA}"
        regions = "r.parquet"
        table = [{{ path = "cases.csv", count = "cases" }}, {{ path = "people.csv", wide = "pop" }}]
        id = "id"
        time = "year"
        strata = ["age", "sex"]
    """)
    assert main(["plan", str(tmp_path / "w.toml")]) == 0
    shown = capsys.readouterr().out
    for line in [
        f"count: {LONG['cases'].sum()} cases, a row each",
        "strata: 6, by 'age', 'sex': 0-4 f, 0-4 m",
        "From people.csv",
        "wide: 'pop' from 3 columns each, by 'year'",
        "joined: on 'id', 'year', 'age', 'sex'",
        "ages: summed into the counts' bands",
    ]:
        assert line in shown


def test_files_with_the_same_columns_are_one_table(tmp_path):
    files = [tmp_path / f"{year}.csv" for year in (2020, 2021, 2022)]
    for file in files:
        CASES[CASES["year"] == int(file.stem)].to_csv(file, index=False)
    for tables in ([*files, PEOPLE], [PEOPLE[:50], {"path": files}, PEOPLE[50:]]):
        assert_alike(tables, LONG, **BY_ALL)
    assert "same rows" in refusal([{"path": listed(LONG), "count": "cases"}] * 2 + [PEOPLE], **BY_ALL)
    assert "same columns" in refusal({"path": [files[0], PEOPLE]}, **BY_ALL)


def test_counts_by_single_years_are_summed_into_the_peoples_bands():
    fine = by_single_years().drop(columns="pop")
    firsts = CASES.replace({"age": {"0-4": "0", "5-14": "9", "15+": "29+"}})
    fine = fine.merge(firsts, how="left").fillna(0)
    some = fine[(fine["cases"] > 0) | ((fine.index % 7 > 0) & (fine["age"] != "3"))]
    assert_alike([fine, PEOPLE], LONG, **BY_ALL)
    assert_alike([some, PEOPLE], LONG, absent="zero", **BY_ALL)
    for partial in (fine[1:], fine.assign(cases=["<5", *fine["cases"][1:]])):
        assert "cannot be summed" in refusal([partial, PEOPLE], **BY_ALL)


def test_a_level_that_where_leaves_out_has_no_people():
    women = {"path": listed(LONG), "count": "cases", "where": {"sex": "f"}}
    assert_alike([women, PEOPLE], LONG[LONG["sex"] == "f"], **BY_ALL)


ONSETS = pd.DataFrame({"id": "A03", "onset": pd.date_range("2023-01-01", "2024-12-31", freq="3D")})


def by_month(cases, **keys):
    table = {"path": cases, "count": "cases", "time_format": "month"} | keys
    return read(table, formula="cases ~ 1", time="onset").data.low.sum(axis=(0, 2))


@pytest.mark.parametrize(
    ("where", "months"),
    [
        ({"disease": "rare"}, 24),
        ({"disease": "rare", "year": 2024}, 12),
        ({"wave": 2}, 7),
        ({"month": [6, 7]}, 4),
    ],
)
def test_where_keeps_the_times_of_other_cases_unless_it_chooses_times(where, months):
    onset = ONSETS["onset"]
    is_rare = onset.between("2024-05-01", "2024-07-31") & (onset.index % 2 == 0)
    cases = ONSETS.assign(
        disease=np.where(is_rare, "rare", "flu"),
        year=onset.dt.year,
        month=onset.dt.month,
        wave=1 + (onset > "2024-06-15"),
    )
    cases.loc[[1, 2], "onset"] = [pd.NaT, pd.Timestamp("1900-01-01")]
    assert len(by_month(cases, where=where)) == months


@pytest.mark.parametrize("day", ["1900-01-01", "2014-03-04", "2042-03-04"])
def test_a_case_far_from_the_rest_is_refused(day):
    cases = pd.concat([ONSETS, ONSETS[:1].assign(onset=pd.Timestamp(day))])
    with pytest.raises(sda.InputError, match=f"far from the rest.*{day[:7]}.* rows {len(cases)}"):
        by_month(cases)
    assert len(by_month(cases, as_is="cases")) > 100


def test_a_first_case_may_come_months_before_its_outbreak():
    outbreak = pd.DataFrame({"id": "A03", "onset": ["2024-01-10", *["2024-05-03", "2024-06-02"] * 100]})
    assert by_month(outbreak).tolist() == [1, 0, 0, 0, 100, 100]


def test_rows_that_hold_counts_are_not_counted_as_cases():
    sizes = 1 + ONSETS.index % 3
    for name in ("AnzahlFall", "number of cases", "n"):
        with pytest.raises(sda.InputError, match="holds counts"):
            by_month(ONSETS.assign(**{name: sizes}))
    ordinary = ONSETS.assign(n=ONSETS.index, deaths=sizes % 2, cd4_count=sizes, N=sizes - 1, casos=sizes)
    assert by_month(ordinary, as_is="casos").sum() == len(ONSETS)
    summed = {"path": CASES.rename(columns={"cases": "y"}), "count": "cases"}
    assert "makes every count 6" in refusal(summed, formula="cases ~ 1", time="year")


@pytest.mark.parametrize(
    ("onsets", "time_format"),
    [
        (["01/12/24", "31/12/24", "01/01/25"], ["%d/%m/%y", "month"]),
        ([1122024, 31122024, 1012025], ["%d%m%Y", "month"]),
        (["2024-12-01T08:00+11:00", "2024-12-31T08:00+11:00", "2025-01-01T08:00+11:00"], "month"),
    ],
)
def test_cases_are_counted_by_their_local_dates_in_any_pattern(onsets, time_format):
    assert by_month(pd.DataFrame({"id": "A03", "onset": onsets}), time_format=time_format).tolist() == [2, 1]


def test_the_people_of_both_sexes_do_not_serve_each():
    both = LONG.assign(pop=LONG.groupby(KEYS[:3])["pop"].transform("sum") + 1)
    assert "same at every level of 'sex'" in refusal(both, **BY_ALL)
    assert "same at every level" in said(read(both.assign(pop=both["pop"] / 2 + both["year"] % 2 / 2), **BY_ALL))


def on_days(days, each=10, seed=0):
    onsets = pd.DatetimeIndex(days).repeat(each)
    return pd.DataFrame({"id": np.random.default_rng(seed).choice(POLYGONS["id"], len(onsets)), "onset": onsets})


@pytest.mark.parametrize(
    ("first", "last", "period", "fault"),
    [
        ("2024-01-20", "2024-04-30", "month", "starts abruptly on 2024-01-20, so it lacks 19 days"),
        ("2024-01-01", "2024-04-10", "month", "ends abruptly on 2024-04-10, so it lacks 20 days"),
        ("2024-01-01", "2024-01-30", "iso_week", "lacks 5 days of the period from 2024-01-29 to 2024-02-04"),
        ("2023-01-01", "2024-06-30", "year", "lacks 184 days"),
    ],
)
def test_a_list_that_is_cut_inside_a_period_is_refused(first, last, period, fault):
    cases = on_days(pd.date_range(first, last))
    with pytest.raises(sda.InputError, match=fault):
        by_month(cases, time_format=period)
    assert by_month(cases, time_format=period, as_is="cases").sum() == len(cases)


def test_weekends_coarse_dates_and_outbreaks_make_no_partial_period():
    by_month(on_days(pd.bdate_range("2024-01-01", "2024-03-28"), 50), time_format="iso_week")
    by_month(on_days(["2024-01-15", "2024-02-15", "2024-03-15"], 100))
    by_month(on_days(pd.date_range("2024-01-18", periods=60), np.r_[1:31, 30:0:-1]))
    cut = on_days(pd.date_range("2024-01-01", "2024-04-10"))
    assert len(by_month(cut.assign(month=cut["onset"].dt.month), where={"month": [1, 2, 3]})) == 3


@pytest.mark.parametrize("each", [1, 100])
def test_downloads_that_overlap_are_refused_and_other_cases_of_the_same_days_are_not(each):
    days = pd.date_range("2024-01-01", "2024-03-31")
    cases = on_days(days, each)
    files = [cases[cases["onset"] < "2024-02-21"], cases[cases["onset"] >= "2024-02-01"][::-1]]
    with pytest.raises(sda.InputError, match=f"Files 1 and 2 .* share {20 * each:,} rows"):
        by_month(files)
    assert by_month(files, as_is="cases").sum() == 111 * each
    assert by_month([cases, on_days(days, each, seed=1)]).sum() == 2 * len(cases)
