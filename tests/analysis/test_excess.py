"""Excess counts against distributions that are known, and scenarios whose event the field takes up."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.errors import InputError

REGIONS = sda.partition(shapely.box(0, 0, 4000, 4000), 4, 4)[["geometry"]].assign(id=range(16), side=list("wwee") * 4)
CONTROL = sda.Control(threads=1, draws=4000)
RATE = 0.02


def counts(times=range(10), pop=500, seed=0, **strata):
    table = pd.MultiIndex.from_product([range(16), times, *strata.values()], names=["id", "t", *strata]).to_frame(False)
    return table.assign(pop=pop, y=np.random.default_rng(seed).poisson(RATE * pop, len(table)))


def fit_of(table, formula="y ~ offset(log(pop))", **options):
    return sda.fit(formula, REGIONS, table, id="id", time="t", **{"spatial": False, "control": CONTROL} | options)


@cache
def plain():
    return fit_of(counts())


def later(**options):
    return counts(range(10, 15), seed=1, **options)


def assert_follows(found, prefix, law, observed):
    """To the accuracy of 4,000 draws."""
    sd = law.std()
    assert found[f"{prefix}observed"] == observed
    assert found[f"{prefix}excess"] == pytest.approx(observed - law.mean(), abs=0.02 * sd)
    assert found[f"{prefix}excess_se"] == pytest.approx(sd, rel=0.05)
    bounds = [found[f"{prefix}excess_{end}"] for end in ("upper", "lower")]
    assert bounds == pytest.approx(observed - law.ppf([0.025, 0.975]), abs=0.15 * sd)
    assert found[f"{prefix}p_value"] == pytest.approx(law.sf(observed - 1), abs=0.03)


def predictive(rows, fitted=None):
    """A rate that all share is gamma, so any sum of new Poisson counts is negative binomial."""
    fitted = counts() if fitted is None else fitted
    return stats.nbinom(fitted["y"].sum() + 0.5, fitted["pop"].sum() / (fitted["pop"].sum() + rows["pop"].sum()))


def test_each_count_and_each_sum_has_its_predictive_distribution():
    table = later()
    found = plain().excess(table)
    for prefix, own, rows in (
        ("", found.sel(region=3, time=11), table.query("id == 3 and t == 11")),
        ("region_", found.sel(region=3), table.query("id == 3")),
        ("time_", found.sel(time=11), table.query("t == 11")),
        ("total_", found, table),
    ):
        assert_follows(own, prefix, predictive(rows), rows["y"].sum())


def test_groups_take_the_place_of_regions():
    table = later()
    found = plain().excess(table, groups="side")
    east = table[table["id"] % 4 > 1]
    assert_follows(found.sel(region="e"), "region_", predictive(east), east["y"].sum())
    east = east.query("t == 12")
    assert_follows(found.sel(region="e", time=12), "", predictive(east), east["y"].sum())
    assert found["total_excess_lower"] == plain().excess(table)["total_excess_lower"]


def test_a_missing_count_leaves_both_sides_even_in_one_stratum():
    earlier = counts(age=["a", "b"]).assign(y=lambda rows: np.where(rows["age"] == "a", 1000, 3000))
    table = later(age=["a", "b"]).assign(y=lambda rows: np.where(rows["age"] == "a", 1000.0, 3010))
    table.loc[(table["id"] == 2) & (table["age"] == "a") | (table["id"] == 5) & (table["t"] == 10), "y"] = np.nan
    with pytest.warns(sda.FitWarning, match="left out of every sum"):
        found = fit_of(earlier, strata="age").excess(table)
    assert found["total_excess"] == pytest.approx(790, abs=1)
    assert found["excess"].sel(region=2, time=10) == pytest.approx(10, abs=0.1)
    assert found["excess_se"].sel(region=2, time=10) == pytest.approx(3000**0.5, rel=0.05)
    assert np.isnan(found["expected"].sel(region=5, time=10))


def test_suppressed_counts_widen_the_interval_to_hold_any_of_their_values():
    table = later()
    is_small = table["y"].between(1, 7)
    with pytest.warns(sda.FitWarning, match="suppressed"):
        found = plain().excess(table.assign(y=table["y"].astype(str).mask(is_small, "*")), suppressed=(1, 7))
    least, most = (plain().excess(table.assign(y=table["y"].mask(is_small, value))) for value in (1, 7))
    assert found["total_excess_lower"] == least["total_excess_lower"]
    assert found["total_excess_upper"] == most["total_excess_upper"]
    assert found["total_p_value"] == least["total_p_value"]


@pytest.mark.filterwarnings("ignore::sdalgcp_dask.FitWarning")
def test_rows_that_were_left_out_for_being_zero_are_counted():
    table = later(pop=50)
    fit = fit_of(counts(pop=50))
    with pytest.raises(InputError, match="absent="):
        fit.excess(table.query("y > 0"))
    assert fit.excess(table.query("y > 0"), absent="zero")["total_excess"] == fit.excess(table)["total_excess"]


def test_the_other_families_have_their_own_noise():
    half = counts(range(200), pop=40).assign(y=20)
    table = counts([200, 201], pop=40).assign(y=21)
    fit = fit_of(half, "y ~ 1", family="binomial", trials="pop")
    assert_follows(fit.excess(table), "total_", stats.betabinom(32 * 40, 64_000, 64_000), 32 * 21)
    with pytest.raises(InputError, match="exceeds the trials"):
        fit.excess(table.assign(y=41))
    noisy = half.assign(y=stats.nbinom(5, 0.2).rvs(len(half), random_state=0))
    found = fit_of(noisy, family="negative_binomial").excess(table)
    assert found["total_excess_se"] == pytest.approx(32**0.5 * noisy["y"].std(), rel=0.06)


def test_a_baseline_with_past_counts_does_not_follow_the_later_ones():
    with pytest.warns(sda.FitWarning):
        fit = fit_of(counts(), "y ~ log(1 + lag(y, 1)) + offset(log(pop))")
    usual, doubled = (fit.excess(later().assign(y=y))["total_expected"] for y in (10, 20))
    assert usual == doubled


def test_each_outcome_is_compared_with_its_own_counts():
    fit = fit_of(counts(cause=["a", "b"]), outcomes="cause", nugget=True)
    table = later(cause=["a", "b"])
    assert fit.excess(table)["total_observed"].to_numpy().tolist() == table.groupby("cause")["y"].sum().tolist()
    with pytest.raises(InputError, match="no column 'cause'"):
        fit.excess(later())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (later().drop(columns="y"), "no column 'y'"),
        (later().assign(y=np.nan), "no count"),
        (later().assign(y=-1), "negative"),
        (later().assign(y="*"), "suppressed="),
        (later().assign(pop=0), "exposure is zero"),
        (counts(), "fit without them"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(InputError, match=message):
        plain().excess(table)


def test_a_workflow_file_writes_and_plots_an_excess(tmp_path, capsys):
    REGIONS.to_parquet(tmp_path / "regions.parquet")
    counts().to_csv(tmp_path / "earlier.csv", index=False)
    later().to_csv(tmp_path / "later.csv", index=False)
    (workflow := tmp_path / "study.toml").write_text(
        """store = "store"
        [model]
        formula = "y ~ offset(log(pop))"
        regions = "regions.parquet"
        table = "earlier.csv"
        id = "id"
        time = "t"
        spatial = false
        [output]
        excess_table = "later.csv"
        excess = ["excess.png", { path = "sides.csv", groups = "side" }]
        """
    )
    assert main(["run", str(workflow)]) == 0
    assert "more cases than expected" in capsys.readouterr().out
    total = plain().excess(later())["total_excess"].item()
    assert pd.read_csv(tmp_path / "sides.csv")["excess"].sum() == pytest.approx(total)
    workflow.write_text(workflow.read_text() + "hide_below = 5")
    assert main(["run", str(workflow)]) != 0
    assert "cannot hide" in capsys.readouterr().err


def test_a_scenario_is_refused_only_if_the_field_has_taken_up_its_event():
    rng = np.random.default_rng(0)
    table = counts(range(16), pop=50_000).assign(event=lambda rows: 1 * (rows["t"] >= 10), x=rng.normal(size=256))
    usual = 1000 * np.exp(0.1 * table["x"] + np.cumsum(rng.normal(0, 0.02, (16, 16)), axis=1).ravel())
    formula = "y ~ event + x + offset(log(pop))"
    options = {"spatial": True, "priors": False, "control": sda.Control(threads=1, points_per_region=4, draws=50)}
    wave = np.exp(0.1 * np.maximum(table["t"] - 9, 0))
    gradual = fit_of(table.assign(y=rng.poisson(usual * wave)), formula, **options)
    with pytest.raises(InputError, match=r"stands in for 'event'.*excess"):
        gradual.scenario({"event": 0})
    assert gradual.scenario({"x": "minimum(x, 0)"})["total_attributable"] > 0
    sudden = fit_of(table.assign(y=rng.poisson(usual * 1.5 ** table["event"])), formula, **options)
    truth = 0.5 * usual[table["event"] == 1].sum()
    assert sudden.scenario({"event": 0})["total_attributable"] == pytest.approx(truth, rel=0.1)
