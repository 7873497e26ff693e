"""Tables by stratum, and counts out of trials, as far as the design's rows."""

import numpy as np
import pandas as pd
import pytest
import shapely
from stratified_studies import STRATA, by_age_and_sex
from studies import FORMULA

import sdalgcp_dask as sda
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.request import read_request
from sdalgcp_dask.stages.design.rows import make_rows, require_full_rank
from sdalgcp_dask.store.keys import fingerprint

REGIONS, TABLE = by_age_and_sex(4)


def read(table=TABLE, formula=FORMULA, regions=REGIONS, strata=STRATA, **options):
    request = read_request(formula, regions, table, "id", strata=strata, **options)
    rows = make_rows(request, request.data, None, {})
    require_full_rank(rows, None, None)
    return rows, " ".join(request.notes.messages)


def key(rows):
    return fingerprint(rows.strata, rows.columns, rows.log_exposure, rows.data.low, rows.design.names)


def test_each_row_reaches_its_region_and_stratum():
    rows, notes = read()
    labels = rows.strata.attrs["stratum_labels"]
    assert labels == [[age, sex] for age in ("Under 15", "15-64", "65+") for sex in "fm"]
    places = pd.MultiIndex.from_tuples([(region, *label) for region in rows.data.regions.ids for label in labels])
    wanted = TABLE.set_index(["id", *STRATA]).loc[places]
    np.testing.assert_array_equal(rows.strata["stratum_low"].ravel(), wanted["cases"])
    np.testing.assert_allclose(np.exp(rows.strata["stratum_log_exposure"]).ravel(), wanted["pop"])
    np.testing.assert_allclose(np.exp(rows.log_exposure)[:, 0], wanted["pop"].to_numpy().reshape(-1, 6).sum(axis=1))
    assert not notes


def test_every_layout_and_order_reads_the_same(tmp_path):
    TABLE.to_csv(tmp_path / "t.csv", index=False, sep=";")
    wanted = key(read()[0])
    dataset = TABLE.set_index(["id", *STRATA]).to_xarray()
    for table in (TABLE.sample(frac=1, random_state=1), tmp_path / "t.csv", dataset):
        assert key(read(table)[0]) == wanted
    assert key(read(None, regions=REGIONS.merge(TABLE))[0]) == wanted
    repeated = read(TABLE.merge(REGIONS[["id", "x"]]), regions=REGIONS.drop(columns="x"))[0]
    assert key(repeated) == wanted
    assert list(repeated.data.stratum_columns) == ["pop"]


def test_a_wide_table_and_changing_boundaries_keep_their_strata():
    regions, table = by_age_and_sex(3, years=[2001, 2002])
    table["pop"] = table.groupby(["id", *STRATA])["pop"].transform("first")
    long = read(table, regions=regions, time="year")[0]
    wide = table.pivot(index=["id", *STRATA, "pop"], columns="year", values="cases").reset_index()
    assert key(read({"path": wide, "wide": "cases"}, regions=regions, time="year")[0]) == key(long)
    dated = pd.concat([regions.assign(year=year) for year in (2001, 2002)], ignore_index=True)
    dated.loc[0, "geometry"] = shapely.buffer(dated.geometry[0], -100)
    changing = read(table, regions=dated, time="year")[0]
    assert changing.strata["stratum_low"].shape == (10, 2, 6)
    assert np.nansum(changing.strata["stratum_low"]) == table["cases"].sum()


def test_strata_are_absent_missing_or_suppressed_one_by_one():
    table = TABLE.astype({"cases": object})
    table.loc[0, "cases"] = "*"
    table.loc[1, "cases"] = None
    rows, notes = read(table.drop(index=2), suppressed=(1, 4))
    first = rows.data.regions.places[0]
    rest = TABLE["cases"][3:6].sum()
    assert tuple(bound[first, 0] for bound in rows.data.site_counts) == (rest + 1, rest + 4)
    assert np.exp(rows.log_exposure[first, 0]) == pytest.approx(TABLE["pop"][[0, 1, 3, 4, 5]].sum())
    assert "0000 (15-64 f)" in notes
    assert "0000 (Under 15 m)" in notes


def test_an_absent_stratum_is_zero_only_if_its_exposure_is_known():
    with pytest.raises(InputError, match=r"'pop'.*0000 \(15-64 f\)"):
        read(TABLE.drop(index=2), absent="zero")
    dataset = TABLE.assign(cases=TABLE["cases"].mask(TABLE["cases"] == 0)).set_index(["id", *STRATA]).to_xarray()
    assert dataset["cases"].isnull().any()
    assert key(read(dataset, absent="zero")[0]) == key(read()[0])


def test_totals_over_strata_are_not_counted_twice():
    totals = TABLE.groupby(["id", "sex"], as_index=False)[["cases", "pop"]].sum()
    rows, notes = read(pd.concat([TABLE, totals.assign(age="All ages")]))
    assert key(rows) == key(read()[0])
    assert "'All ages'" in notes
    for label in ("999", "T", "Zusammen", "99", "0"):
        rows, notes = read(pd.concat([TABLE, totals.assign(age=label)]))
        assert key(rows) == key(read()[0])
        assert f"left out: 'age' is {label!r}" in notes
    both = pd.concat([TABLE, totals.assign(age="T")])
    hidden = both.assign(cases=both["cases"].astype(object).mask(both["cases"].between(1, 4), "<5"))
    for table in (hidden, both.assign(cases=(both["cases"] / 3).round() * 3)):
        assert read(table)[0].strata["stratum_low"].shape[2] == 6
    assert read({"path": both, "as_is": ["age"]})[0].strata["stratum_low"].shape[2] == 8
    assert read(TABLE.replace({"sex": {"m": "All other"}}))[0].strata["stratum_low"].shape[2] == 6


def summed(table, by, **label):
    return table.groupby(["id", *by], as_index=False)[["cases", "pop"]].sum().assign(**label)


@pytest.mark.parametrize(
    "totals",
    [
        [summed(TABLE, ["age"], sex="b"), summed(TABLE, ["sex"], age="T")],
        [summed(TABLE, [], sex="b", age="T")],
        [summed(TABLE, ["age"], sex="b"), summed(TABLE, ["age"], sex="p")],
        [summed(TABLE[TABLE["age"] != "Under 15"], ["sex"], age="adults")],
    ],
    ids=["margins", "grand total", "two totals", "subtotal"],
)
def test_totals_in_any_layout_are_left_out(totals):
    assert key(read(pd.concat([TABLE, *totals]))[0]) == key(read()[0])


def test_slips_in_the_labels_are_refused():
    def relabelled(text, rows):
        return TABLE.assign(sex=TABLE["sex"].mask(TABLE.index.isin(rows), text))

    for text, rows, shown in [("F", [0, 2], "'F', 'f'. Correct"), ("g", [0], "'g'. Correct")]:
        with pytest.raises(InputError, match=shown):
            read(relabelled(text, rows))
    for text in ("n/a", "#REF!"):
        with pytest.raises(InputError, match=r"'sex'.* missing"):
            read(relabelled(text, [0]))


def test_a_stratum_with_no_count_anywhere_is_left_out_with_a_warning():
    rows, notes = read(TABLE.assign(cases=TABLE["cases"].mask(TABLE["age"] == "65+")))
    assert rows.strata["stratum_low"].shape[2] == 4
    assert "65+ f, 65+ m" in notes


def test_the_baselines_absorb_main_effects_but_not_interactions():
    rows = read(formula="cases ~ x * C(sex) + age + offset(log(pop))")[0]
    assert rows.design.names == ("Intercept", "x", "x:C(sex)[T.m]")
    assert not rows.columns[..., 2].any()
    np.testing.assert_array_equal(rows.strata["stratum_columns"][..., 0], rows.columns[..., 1:2] * ([0, 1] * 3))


def test_a_total_that_is_repeated_in_every_stratum_is_refused():
    with pytest.raises(InputError, match="same at every level of 'age'"):
        read(TABLE.drop(columns="pop"), regions=REGIONS.assign(pop=1000))
    for column in ("cases", "pop"):
        for over in (["id"], ["id", "sex"]):
            table = TABLE.assign(**{column: TABLE.groupby(over)[column].transform("sum")})
            with pytest.raises(InputError, match=f"{column}.* the same at every level of 'age'"):
                read(table)
            assert not read({"path": table, "as_is": column})[1]


def test_a_level_with_half_of_the_people_is_no_total():
    people = TABLE["pop"].groupby([TABLE["id"], TABLE["sex"]]).transform("sum") * np.where(TABLE["age"] == "65+", 2, 1)
    table = TABLE.assign(pop=people, cases=np.random.default_rng(0).poisson(people / 100))
    assert read(table)[0].strata["stratum_low"].shape[2] == 6


def test_a_suppressed_count_ends_at_its_trials():
    table = TABLE.astype({"cases": object})
    table.loc[0, ["cases", "pop"]] = ["<10", 3]
    rows = read(table, "cases ~ x", family="binomial", trials="pop")[0]
    assert rows.strata["stratum_high"][rows.data.regions.places[0], 0, 0] == 3


BINOMIAL = {"formula": "cases ~ x", "family": "binomial", "trials": "pop"}
SIMULATED = sda.simulate(12, strata=2, raster_beta=0.2, population=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"strata": None}, r"strata=.*sda\.fit_each"),
        ({"strata": "age"}, "in one stratum.*'sex'"),
        ({"strata": "ages"}, "no column 'ages'"),
        ({"strata": ["age", "id"]}, "'id' is the id"),
        ({"strata": []}, "list of names"),
        ({"table": TABLE.assign(age=TABLE["age"].mask(TABLE.index == 4))}, "'age'.* missing in data rows 5"),
        ({"formula": "cases ~ 0 + x + offset(log(pop))"}, "intercept"),
        ({"formula": "cases ~ (1 | age) + offset(log(pop))"}, r"nothing for sigma2\[age\]"),
        ({"formula": "cases ~ x * C(sex) + I(x * (sex == 'f')) + offset(log(pop))"}, "collinear"),
        ({"family": "gamma"}, "family must be"),
        ({"trials": "pop"}, "trials is for"),
        ({"family": "binomial"}, "needs trials"),
        (BINOMIAL | {"formula": FORMULA}, "takes no offset"),
        (BINOMIAL | {"table": TABLE.assign(cases=TABLE["cases"] / 7)}, "fractional"),
        (BINOMIAL | {"table": TABLE.assign(pop=TABLE["pop"] + 0.5)}, "whole numbers"),
        (BINOMIAL | {"table": TABLE.assign(cases=TABLE["cases"].mask(TABLE.index == 7, 1e4))}, r"more cases.*0001 \("),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        read(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "cases ~ z * stratum + offset(log(pop))"}, "differently in each stratum"),
        ({"formula": "cases ~ z + offset(log(population))"}, "counts everyone"),
        (BINOMIAL | {"formula": "cases ~ z"}, "'z', which is a raster"),
        (BINOMIAL | {"formula": "cases ~ x1"}, "population raster"),
    ],
)
def test_layers_that_the_model_cannot_honour_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        sda.fit(**SIMULATED.arguments | changes)


def test_a_subtotal_of_ages_is_left_out_unless_it_stands_in_for_its_parts():
    young = TABLE["age"] != "65+"
    subtotal = TABLE[young].groupby(["id", "sex"], as_index=False)[["cases", "pop"]].sum().assign(age="0-64")
    assert key(read(pd.concat([TABLE, subtotal]))[0]) == key(read()[0])
    with pytest.raises(InputError, match=r"'0-64'.* includes others"):
        read(pd.concat([TABLE[TABLE["age"] != "15-64"], subtotal]))
    regrouped = pd.concat([TABLE[~young | (TABLE["id"] < "0008")], subtotal[subtotal["id"] >= "0008"]])
    assert read(regrouped, absent="missing")[0].strata["stratum_low"].shape[2] == 8


def test_strata_whose_baselines_run_off_are_named():
    young = TABLE["age"] == "Under 15"
    hidden = TABLE.assign(cases=TABLE["cases"].astype(str).where(~young, "<5"))
    with pytest.raises(InputError, match="fitted with no cases at all: Under 15 f, Under 15 m"):
        read(hidden.assign(cases=hidden["cases"].replace("0", "1")))
    assert "no cases at all" not in read(hidden, suppressed=(1, 4))[1]
    certain = TABLE.assign(cases=TABLE["cases"].where(~young, TABLE["pop"]))
    assert "in 2 strata: Under 15 f" in read(certain, "cases ~ x", family="binomial", trials="pop")[1]


def test_refusals_name_a_way_out():
    with pytest.raises(InputError, match="such as an unknown age, use the table's 'where'"):
        read(TABLE.assign(pop=TABLE["pop"].where(TABLE["age"] != "65+")))
    with pytest.raises(InputError, match="Did you mean 'negative_binomial'"):
        read(family="nbinomial")
