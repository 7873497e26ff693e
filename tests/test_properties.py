"""Generated lattices and formulas: each gives a finite fit with honest flags, or an InputError."""

import re

import geopandas as gpd
import numpy as np
import pytest
import shapely
from shapely import affinity
from shapes import star
from studies import PUBLISHED, raster

import sdalgcp_dask as sda

TERMS = ["x", "log(w)", "I(x**2)", "kind", "x:kind", "z", "z:x", "scale(w)", "I(w > 1)", "poly(x, 2)"]


def generated(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.choice([5, 6, 9, 20, 60]))
    shapes = []
    for _ in range(count):
        x, y = rng.uniform(0, 100, 2)
        shape = star(rng, x, y, 10 ** rng.uniform(-0.7, 1.3))
        kind = rng.integers(4)
        if kind == 0:
            shape = affinity.rotate(affinity.scale(shape, 1, 1e-3), rng.uniform(0, 180))
        elif kind == 1:
            shape = shape.difference(affinity.scale(shape, 0.3, 0.3, origin=(x, y)))
        shapes.append(shape)
    pop = 10 ** rng.uniform(1, 4, count)
    x = rng.normal(size=count)
    risk = np.exp(
        0.5 * x
        + rng.choice([0, 0.3, 2]) * np.sin(shapely.bounds(shapes)[:, 0] / 15)
        + rng.choice([0, 0.2, 1]) * rng.normal(size=count)
    )
    cases = rng.poisson(10 ** rng.uniform(-1, 4) * pop / pop.mean() * risk).astype(float)
    cases[rng.random(count) < 0.05] = np.nan
    columns = {"cases": cases, "pop": pop, "x": x, "w": rng.gamma(2, 1, count), "kind": rng.choice(["a", "b"], count)}
    terms = rng.choice(TERMS, rng.integers(0, 4), replace=False).tolist()
    options = {
        "kappa": float(rng.choice([0.5, 0.5, 1.5, 2.5, 0.8])),
        "nugget": bool(rng.random() < 0.4),
        "control": sda.Control(engine=str(rng.choice(["dense", "sparse"])), points_per_region=9, draws=50),
        "rasters": {"z": raster(rng.normal(size=(20, 20)), 8, 970, 970, None)} if {"z", "z:x"} & set(terms) else None,
    }
    # Far from the origin, so that they cannot be taken for degrees.
    regions = gpd.GeoDataFrame(columns, geometry=gpd.GeoSeries(shapes).translate(1000, 1000))
    return f"cases ~ {' + '.join([*terms, 'offset(log(pop))'])}", regions, options


def design(formula, regions):
    """The columns that the terms span where there is a count, built without the package's formula code."""
    x, w = regions[["x", "w"]].to_numpy().T
    is_b = (regions["kind"] == "b").to_numpy()
    # The raster's means over the regions are as good as random.
    z = np.random.default_rng(0).normal(size=len(x))
    columns = {
        "x": [x],
        "log(w)": [np.log(w)],
        "I(x**2)": [x**2],
        "kind": [is_b],
        "x:kind": [x * is_b] if " x " in formula else [x * is_b, x * ~is_b],
        "z": [z],
        "z:x": [z * x],
        "scale(w)": [w],
        "I(w > 1)": [w > 1],
        "poly(x, 2)": [x, x**2],
    }
    terms = formula.split(" ~ ")[1].split(" + ")[:-1]
    matrix = np.column_stack([np.ones(len(x)), *(column for term in terms for column in columns[term])])
    return matrix[regions["cases"].notna()]


def is_true_of(refusal, formula, regions):
    """Whether a refusal is one that generated data can earn, and these data do."""
    counted = regions.dropna(subset="cases")
    matrix = design(formula, regions)
    if "'cases' are all zero" in refusal:
        return not counted["cases"].any()
    if level := re.match(r"kind has a single level, (\w)\.", refusal):
        return set(counted["kind"]) == {level[1]}
    if re.match(r"The term .+ is zero wherever there is a count", refusal):
        return not matrix.any(axis=0).all()
    if re.match(r"The term .+ is collinear with", refusal):
        return np.linalg.matrix_rank(matrix) < matrix.shape[1]
    return False


def test_a_refusal_that_the_data_do_not_earn_is_not_accepted():
    formula, regions, _ = generated(0)
    for refusal in (
        "The counts 'cases' are all zero, or may be: there is no rate to estimate.",
        "kind has a single level, a. Remove the term.",
        "The term x is zero wherever there is a count. Remove it.",
        "The term x is collinear with Intercept. Remove it.",
        "Only polygons will do, and only valid ones.",
    ):
        assert not is_true_of(refusal, formula, regions)


@pytest.mark.parametrize("seed", [*range(60), 79, 190, 242, 343, 361])
def test_a_generated_case_is_fitted_honestly_or_refused(seed):
    formula, regions, options = generated(seed)
    try:
        fit = sda.fit(formula, regions, **options | (PUBLISHED if seed % 2 else {}))
    except sda.InputError as refusal:
        assert is_true_of(str(refusal), formula, regions), refusal
        return
    assert np.isfinite([fit.loglik, *fit.params["estimate"]]).all()
    assert fit.converged != ("did not converge" in fit.summary())
    explained = " ".join(fit.warnings)
    for name in fit.params.index[~(fit.params["se"] > 0)]:
        assert name in explained or any(f"{each} is at zero" in fit.summary() for each in (name, "sigma2"))
    if fit.converged and "barely identify" not in explained:
        predicted = fit.predict([1.0])
        assert np.isfinite(predicted.drop_vars(["observed", "sir"]).to_dataarray()).all()
        assert (np.isfinite(predicted["sir"]) == predicted["observed"].notnull()).all()
        assert (predicted["rate_lower"] <= predicted["rate_upper"]).all()
        # The model with a field contains the one without.
        assert fit.loglik > sda.fit(formula, regions, spatial=False, rasters=options["rasters"]).loglik - 1e-3
