"""Groups and smooths. The reference figures are from mgcv 1.9-4, on `series()` joined to `squares()`."""

import json
import re

import numpy as np
import pytest
from small_series import fit_series, series

import sdalgcp_dask as sda
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.fitting.stored.descriptions import describe, restore
from sdalgcp_dask.formula.design import fit_design
from sdalgcp_dask.formula.language import parse_formula

RNG = np.random.default_rng(0)
COLUMNS = {
    "x": RNG.gamma(2, size=(20, 30)),
    "week": np.tile(np.arange(30.0), (20, 1)),
    "g": np.repeat(np.array(list("abcd"), dtype=object), 150).reshape(20, 30),
    "place": np.repeat(np.arange(20.0), 30).reshape(20, 30),
}
FLAT = {name: values.ravel() for name, values in COLUMNS.items()}


def design_of(terms, columns=COLUMNS):
    return fit_design(parse_formula(f"y ~ {terms}"), columns, {}, columns)


@pytest.fixture(scope="module")
def additive():
    return fit_series("smooth(x, k=6) + smooth(month, period=12, k=7) + (1 | district)", priors=False)


# gam(y ~ s(x, bs="cr", k=6) + s(month, bs="cc", k=7) + s(district, bs="re") + offset(log(pop)), poisson, d,
#     method="ML", knots=list(month=seq(0, 12, 2)))
@pytest.mark.parametrize(
    ("variable", "at", "reference", "log_ratios", "errors"),
    [
        ("x", [4, 8, 14, 17], 10, [0.14511, 0.01101, 0.12099, 0.30294], [0.04253, 0.01681, 0.02739, 0.04944]),
        ("month", [3, 6, 10], 1, [0.26130, 0.14481, -0.32040], [0.02869, 0.03384, 0.04310]),
        ("district", ["b", "c", "d"], "a", [0.38335, 0.26140, 0.59809], [0.03328, 0.03418, 0.03204]),
    ],
)
def test_effects_match_mgcv(additive, variable, at, reference, log_ratios, errors):
    effect = additive.effect(variable, at, reference)
    np.testing.assert_allclose(np.log(effect["rate_ratio"]), log_ratios, atol=1e-3)
    # Ours carry the variances' uncertainty too.
    np.testing.assert_allclose(effect["rate_ratio_se"] / effect["rate_ratio"], errors, rtol=0.05)


def test_likelihood_and_variance_match_mgcv(additive):
    assert additive.loglik == pytest.approx(-1436.850, abs=0.005)
    assert additive.params.loc["sigma2[district]", "estimate"] == pytest.approx(0.047233, rel=0.005)


@pytest.mark.parametrize("name", ["code", "id"])
def test_an_effect_for_each_region_matches_mgcv(name):
    # gam(y ~ x + s(code, bs="re") + offset(log(pop)), poisson, d, method="ML")
    fit = fit_series(f"x + (1 | {name})", priors=False)
    assert list(fit.params.index) == ["Intercept", "x", f"sigma2[{name}]"]
    np.testing.assert_allclose(fit.params["estimate"], [-4.23939, 0.0172668, 0.054079], rtol=1e-3)
    assert fit.loglik == pytest.approx(-1605.528, abs=0.005)


def test_negative_binomial_groups_match_mgcv():
    # gam(y ~ x + s(district, bs="re") + offset(log(pop)), nb(), d, method="ML")
    fit = fit_series("x + (1 | district)", family="negative_binomial", priors=False)
    found = fit.params.loc[["x", "theta", "sigma2[district]"], "estimate"]
    np.testing.assert_allclose(found, [0.0153333, 16.26106, 0.049116], rtol=2e-3)
    assert fit.loglik == pytest.approx(-1535.575, abs=0.005)


def test_a_smooth_does_not_depend_on_units_or_row_order(additive):
    table = series().sample(frac=1, random_state=1)
    table["x"] = 1000 * table["x"] + 5e4
    other = fit_series("smooth(x, k=6) + smooth(month, period=12, k=7) + (1 | district)", table, priors=False)
    np.testing.assert_allclose(other.params["estimate"].iloc[-3:], additive.params["estimate"].iloc[-3:], rtol=1e-3)
    assert other.loglik == pytest.approx(additive.loglik, abs=1e-4)


def test_the_summary_folds_penalised_terms(additive):
    text = additive.summary()
    assert "(1 | district) (4 levels)" in text
    assert "smooth(x, k=6) (5 columns)" in text
    assert "[a]" not in text
    assert "(1 | district)[a]" in additive.params.index


@pytest.mark.parametrize("term", ["smooth(x)", "smooth(week, period=13)"])
def test_a_smooth_is_centred_and_has_unit_variance(term):
    design = design_of(term)
    rows = design.evaluate(FLAT)
    np.testing.assert_allclose(rows[:, 1:].mean(axis=0), 0, atol=1e-10)
    assert (rows[:, design.penalised] ** 2).sum(axis=1).mean() == pytest.approx(1)
    assert [penalty.name for penalty in design.penalties] == [f"sigma2[{term}]"]


def test_beyond_the_data_a_smooth_is_straight_or_repeats():
    straight = design_of("smooth(week)").evaluate({"week": np.array([29.0, 35, 41])})
    np.testing.assert_allclose(np.diff(straight, 2, axis=0), 0, atol=1e-10)
    cyclic = design_of("smooth(week, period=13)").evaluate({"week": np.array([-11.0, 2, 132])})
    np.testing.assert_allclose(np.diff(cyclic, axis=0), 0, atol=1e-10)


def test_a_level_not_seen_has_zero_columns_and_is_reported():
    design = design_of("(1 | g/I(week > 9))")
    values = {"g": np.array(["b", "new"], dtype=object), "week": np.array([12.0, 12.0])}
    rows = design.evaluate(values)
    chosen = np.array(design.names)[rows[0] == 1]
    assert list(chosen) == ["Intercept", "(1 | g)[b]", "(1 | g:I(week > 9))[b:1]"]
    assert not rows[1, 1:].any()
    assert design.unseen_levels(values)["sigma2[g]"].tolist() == [False, True]
    with pytest.raises(InputError, match="has not seen"):
        design_of("(1 | g) + x:g").evaluate(values | {"x": np.ones(2)})


def test_only_a_level_for_each_region_needs_no_columns():
    design = design_of("(1 | place) + (1 | g) + (1 | week)")
    assert design.region_effect == "sigma2[place]"
    assert len(design.names) == 1 + 4 + 30


def test_a_stored_design_gives_the_same_rows():
    design = design_of("smooth(x) + smooth(week, period=13) + (1 | g) + (1 | place) + lags(x, 0, 1, df=2)")
    stored = restore(json.loads(json.dumps(describe(design))), None)
    values = FLAT | {"x[t-1]": FLAT["x"][::-1]}
    np.testing.assert_array_equal(stored.evaluate(values), design.evaluate(values))
    assert stored.penalties == design.penalties
    assert stored.region_effect == design.region_effect


def test_a_region_without_rows_takes_its_groups_prior():
    table = series()
    fit = fit_series("(1 | district)", table[~table["code"].isin(["r00", "r04", "r08"])])
    rate = fit.predict()[["rate", "rate_se"]].isel(time=0)
    spread = np.sqrt(fit.params.loc["sigma2[district]", "estimate"])
    assert spread < (rate["rate_se"] / rate["rate"]).sel(region="r00") < 1.5 * spread


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 || g)", "Random effects are written in brackets"),
        ("x + 1 | g", "Random effects are written in brackets"),
        ("(1 | g):x", "cannot be part of an interaction"),
        ("smooth(x) * g", "cannot be part of an interaction"),
        ("(1 | ns(x, df=2))", "a group is a column"),
        ("(1 | I(x > -1))", "single level"),
        ("(1 | place) + (1 | I(2 * place))", "Keep one"),
        ("0 + (1 | place)", "needs an intercept"),
        ("s(x)", "write smooth(x)"),
        ("smooth(g)", "holds text"),
        ("smooth(x > 1)", "at least 3 distinct"),
        ("smooth(week, k=31)", "at most 30"),
        ("smooth(x, k=2)", "at least 3"),
        ("smooth(x, period=0)", "must be positive"),
        ("log(smooth(x))", "a term of its own"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(InputError, match=re.escape(message)):
        design_of(terms)


def test_groups_and_smooths_fit_beside_a_field():
    regions = sda.simulate(40, seed=1).regions
    regions["half"] = np.arange(40) % 4
    fit = sda.fit("cases ~ smooth(x1, k=5) + (1 | half) + offset(log(pop))", regions, id="id")
    line = sda.fit("cases ~ x1 + offset(log(pop))", regions, id="id")
    assert fit.loglik > line.loglik - 0.01
    assert fit.effect("half")["value"].to_numpy().tolist() == [0, 1, 2, 3]
