"""Groups of regions against sums of ``sample``, and life expectancy against a life table made by hand."""

import numpy as np
import pandas as pd
import pytest
from stratified_studies import STRATA, by_age_and_sex
from studies import lattice, quick_fit

import sdalgcp_dask as sda

pytestmark = pytest.mark.filterwarnings("ignore::sdalgcp_dask.FitWarning")
RATES = {"Under 1": 0.004, "1-39": 0.0005, "40-64": 0.004, "65-84": 0.03, "85+": 0.16}
STANDARD = {"Under 15": 2, "15-64": 5, "65+": 3}


def by_hand(rates, widths=(1, 39, 25, 20), lived=(0.1, 0.5, 0.5, 0.5)):
    alive, years = 1.0, 0.0
    for rate, width, share in zip(rates, widths, lived, strict=False):
        dying = alive * width * rate / (1 + width * (1 - share) * rate)
        years += width * (alive - dying) + width * share * dying
        alive -= dying
    return years + alive / rates[-1]


def rates_of(rows):
    totals = rows.groupby("age", sort=False)[["cases", "pop"]].sum()
    return (totals["cases"] / totals["pop"]).to_numpy()


@pytest.fixture(scope="module")
def regions():
    regions = lattice(5)
    return regions.assign(district=np.array(list("bbaac"))[regions.index // 5])


@pytest.fixture(scope="module")
def fit(regions):
    return quick_fit(regions, id="id")


@pytest.fixture(scope="module")
def deaths(regions):
    rng = np.random.default_rng(0)
    axes = {"id": regions["id"], "sex": ["f", "m"], "age": list(RATES)}
    table = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    table = table.merge(regions[["id", "district"]]).assign(pop=rng.integers(500, 5000, len(table)))
    table["rate"] = table["age"].map(RATES) * (1 + 0.4 * (table["sex"] == "m")) * (1 + 0.3 * (table["district"] == "a"))
    return table.assign(cases=rng.poisson(table["pop"] * table["rate"]))


def fit_deaths(regions, table, formula="cases ~ C(district) + offset(log(pop))", **options):
    options = {"id": "id", "strata": ["sex", "age"], "spatial": False} | options
    polygons = regions[["id", "district", "geometry"]]
    return quick_fit(polygons, formula, table=table.drop(columns="district"), **options)


def test_groups_are_sums_of_the_draws_and_match_their_polygons(fit, regions):
    found = fit.aggregate(groups="district", thresholds=[1], against="c")
    assert found["region"].to_numpy().tolist() == ["a", "b", "c"]
    dissolved = fit.aggregate(regions.dissolve("district"), thresholds=[1])
    for name in set(dissolved.data_vars) - {"covered"}:
        np.testing.assert_allclose(found[name], dissolved[name], rtol=1e-6)
    fitted = fit.sample()["fitted"].to_numpy() @ pd.get_dummies(regions["district"]).to_numpy(float)
    rates = fitted / regions.groupby("district")["pop"].sum().to_numpy()
    for name, drawn in (("ratio", rates / rates[:, 2:]), ("gap", rates - rates[:, 2:])):
        for suffix, value in (("", drawn.mean(axis=0)), ("_lower", np.quantile(drawn, 0.025, axis=0))):
            np.testing.assert_allclose(found[name + suffix], value, atol=0.15 * drawn.std(axis=0).max())


def test_groups_may_be_given_by_id_or_by_row_and_keep_their_order(fit, regions):
    wanted = regions.groupby("district")["cases"].sum().tolist()
    by_id = regions.set_index("id")["district"]
    for groups in (by_id[::-1], by_id.to_dict() | {"elsewhere": "z"}, regions["district"]):
        assert fit.aggregate(groups=groups)["observed"].to_numpy().tolist() == wanted
    thirds = pd.qcut(regions["x"], 3, labels=["low", "middle", "high"])
    assert fit.aggregate(groups=thirds)["region"].to_numpy().tolist() == ["low", "middle", "high"]
    with pytest.warns(sda.FitWarning, match="15 regions have no group"):
        assert fit.aggregate(groups=by_id.where(by_id == "b"))["observed"].item() == wanted[1]


def test_a_reopened_fit_reads_groups_from_its_file_or_its_formula(regions, tmp_path):
    regions.to_parquet(path := tmp_path / "regions.parquet")
    quick_fit(path, id="id", spatial=False, store=tmp_path / "file.zarr")
    quick_fit(regions, "cases ~ C(district) + offset(log(pop))", id="id", spatial=False, store=tmp_path / "frame.zarr")
    for store in ("file.zarr", "frame.zarr"):
        found = sda.open_fit(tmp_path / store).aggregate(groups="district")
        np.testing.assert_array_equal(found["observed"], regions.groupby("district")["cases"].sum())
    with pytest.raises(sda.InputError, match=r"does not have the file of its regions.*Series indexed by id"):
        sda.open_fit(tmp_path / "frame.zarr").aggregate(groups="x")


def test_groups_that_cannot_be_read_are_refused(fit, regions):
    for options, words in (
        ({}, "either the polygons"),
        ({"polygons": regions, "groups": "district"}, "either the polygons"),
        ({"polygons": regions, "against": "a"}, "needs groups"),
        ({"groups": "distrct"}, "no column.*'district'"),
        ({"groups": "district", "against": "z"}, "against must be a group"),
        ({"groups": {"nowhere": "a"}}, "no region a group"),
        ({"groups": regions["district"][1:]}, "numbered by row"),
        ({"groups": pd.Series(["a", "b"], ["0001", "0001"])}, "more than one group to 0001"),
        ({"groups": ["a"]}, "not a list"),
    ):
        with pytest.raises(sda.InputError, match=words):
            fit.aggregate(**options)


@pytest.mark.parametrize("family", [{}, {"family": "negative_binomial"}, {"family": "binomial", "trials": "pop"}])
def test_a_groups_standardised_rate_is_that_of_its_polygon(family, tune):
    tune(draws_in_task=50_000)
    regions, table = by_age_and_sex(4, rate=0.04, years=[1, 2], theta=20)
    table.loc[7, "cases"] = np.nan
    regions["half"] = regions.index // 8
    formula = "cases ~ x * C(sex)" + " + offset(log(pop))" * ("trials" not in family)
    fit = quick_fit(regions, formula, table=table, id="id", time="year", strata=STRATA, **family)
    found = fit.aggregate(groups="half", standard=STANDARD, against=0)
    dissolved = fit.aggregate(regions.dissolve("half"), standard=STANDARD)
    for suffix in ("", "_lower", "_upper"):
        np.testing.assert_allclose(*(each["standardised_rate" + suffix] for each in (found, dissolved)), rtol=0.004)
    rates = found["standardised_rate"]
    np.testing.assert_allclose(found["gap"], rates - rates[0], atol=1e-9)
    with pytest.raises(sda.InputError, match="differs between the rows"):
        fit.aggregate(groups="pop")


def test_life_expectancy_is_that_of_a_life_table_by_hand(regions, deaths):
    fit = fit_deaths(regions, deaths)
    found = fit.life_expectancy(by="sex")
    for (id, sex), rows in deaths.groupby(["id", "sex"]):
        own = found.sel(region=id, sex=sex)
        assert own["direct"] == pytest.approx(by_hand(rates_of(rows)))
        assert own["life_expectancy"] == pytest.approx(
            by_hand(rows["rate"].to_numpy()), abs=3.5 * own["life_expectancy_se"].item()
        )
    persons = fit.life_expectancy(age=50, groups="district", against="b")
    for district, rows in deaths.groupby("district"):
        own = persons.sel(region=district)
        assert own["direct"] == pytest.approx(by_hand(rates_of(rows)[2:], (15, 20), (0.5, 0.5)))
        assert own["life_expectancy"] == pytest.approx(own["direct"].item(), abs=0.3)
    assert persons["gap_upper"].sel(region="a") < 0 < persons["gap_upper"].sel(region="c")
    assert fit.life_expectancy(age=85)["direct"][0] == pytest.approx(1 / rates_of(deaths[deaths["id"] == "0000"])[-1])


def test_the_interval_of_the_whole_map_is_that_of_resampled_deaths(regions, deaths):
    fit = fit_deaths(regions, deaths, "cases ~ offset(log(pop))")
    found = fit.life_expectancy(by="sex", groups=dict.fromkeys(regions["id"], "all")).sel(sex="f")
    totals = deaths[deaths["sex"] == "f"].groupby("age", sort=False)[["cases", "pop"]].sum()
    again = np.random.default_rng(0).poisson(totals["cases"], (4000, 5)) / totals["pop"].to_numpy()
    assert found["life_expectancy_se"].item() == pytest.approx(by_hand(again.T).std(), rel=0.08)


def test_the_direct_figure_borrows_the_maps_rate_and_needs_every_count(regions, deaths):
    table = deaths.astype({"cases": object})
    table.loc[4, "cases"] = 0  # the last band of the first region's women
    table.loc[10, ["cases", "pop"]] = 0  # nobody under 1 among the second's
    table.loc[22, "cases"] = None
    table.loc[30, "cases"] = "<5"
    found = fit_deaths(regions, table).life_expectancy(by="sex").sel(sex="f")
    exact = table.drop([22, 30]).astype({"cases": float})
    whole_map = rates_of(exact[exact["sex"] == "f"])
    assert found["direct"][0] == pytest.approx(by_hand([*rates_of(deaths[:4]), whole_map[-1]]))
    assert found["direct"][1] == pytest.approx(by_hand([whole_map[0], *rates_of(deaths[11:15])]))
    assert np.flatnonzero(found["direct"].isnull()).tolist() == [2, 3]
    assert found["life_expectancy"].notnull().all()


def test_life_expectancy_follows_boundaries_that_change(regions, deaths):
    table = pd.concat([deaths.assign(year=1), deaths[deaths["id"] != "0003"].assign(year=2)])
    layer = pd.concat([regions.assign(year=1), regions.drop(3).assign(year=2)], ignore_index=True)
    options = {"table": table.drop(columns="district"), "id": "id", "time": "year", "strata": ["sex", "age"]}
    fit = quick_fit(layer.drop(columns=["cases", "pop"]), spatial=False, **options)
    found = fit.life_expectancy()
    for name in ("life_expectancy", "direct"):
        assert np.argwhere(found[name].isnull().to_numpy()).tolist() == [[3, 1]]
    grouped = fit.life_expectancy(groups="district").sel(region="b", time=2)
    assert grouped["direct"] == pytest.approx(by_hand(rates_of(table.query("district == 'b' and year == 2"))))
    assert grouped["life_expectancy"] == pytest.approx(found["life_expectancy"][:10, 1].mean().item(), abs=0.5)


def test_a_life_table_that_cannot_be_made_is_refused(regions, deaths, fit):
    whole = fit_deaths(regions, deaths)
    for call, words in (
        (fit.life_expectancy, "needs a fit with strata"),
        (lambda: whole.life_expectancy(90), "at 0 to 85, but not at age=90"),
        (lambda: whole.life_expectancy(by="age"), "besides age, which are 'sex'"),
        (fit_deaths(regions, deaths.replace("85+", "85-89")).life_expectancy, r"write it as '85\+'"),
        (fit_deaths(regions, deaths[deaths["age"] != "40-64"]).life_expectancy, "leave a gap"),
        (fit_deaths(regions, deaths, "cases ~ offset(log(pop / 1000))").life_expectancy, "person-years"),
        (
            fit_deaths(regions, deaths, "cases ~ 1", family="binomial", trials="pop").life_expectancy,
            "binomial's trials",
        ),
    ):
        with pytest.raises(sda.InputError, match=words):
            call()


def test_deaths_with_no_person_time_have_a_way_out(regions, deaths):
    table = deaths.copy()
    table.loc[4, ["cases", "pop"]] = 1, 0
    with pytest.raises(sda.InputError, match=r"offset\(log\(maximum\(pop, 0.5\)\)\)"):
        fit_deaths(regions, table)
    found = fit_deaths(regions, table, "cases ~ offset(log(maximum(pop, 0.5)))").life_expectancy()
    assert found["life_expectancy"].notnull().all()


def test_a_band_whose_covariate_is_unknown_spoils_its_area_but_not_its_group(regions, deaths):
    table = deaths.assign(z=np.sin(deaths.index)).drop(1)
    fit = fit_deaths(regions, table, "cases ~ z + offset(log(pop))")
    assert np.flatnonzero(fit.life_expectancy(by="sex")["life_expectancy"].sel(sex="f").isnull()).tolist() == [0]
    assert fit.life_expectancy(by="sex", groups="district")["life_expectancy"].notnull().all()
    assert fit.aggregate(groups="district", standard="esp2013")["standardised_rate"].notnull().all()
    assert fit_deaths(regions, table).life_expectancy(by="sex")["life_expectancy"].notnull().all()
