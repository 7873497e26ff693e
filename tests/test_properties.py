"""Generated lattices and formulas: each gives a finite fit with honest flags, or an InputError."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from shapely import affinity
from shapes import star
from studies import raster

import sdalgcp_dask as sda

TERMS = ["x", "log(w)", "I(x**2)", "kind", "x:kind", "z", "z:x", "scale(w)", "I(w > 1)", "poly(x, 2)"]


def generated(seed):
    rng = np.random.default_rng(seed)
    count, shapes = int(rng.choice([5, 6, 9, 20, 60])), []
    for _ in range(count):
        x, y = rng.uniform(0, 100, 2)
        shape = star(rng, x, y, 10 ** rng.uniform(-0.7, 1.3))
        kind = rng.integers(4)
        if kind == 0:
            shape = affinity.rotate(affinity.scale(shape, 1, 1e-3), rng.uniform(0, 180))
        elif kind == 1:
            shape = shape.difference(affinity.scale(shape, 0.3, 0.3, origin=(x, y)))
        shapes.append(shape)
    pop, x = 10 ** rng.uniform(1, 4, count), rng.normal(size=count)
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
        "rasters": {"z": raster(rng.normal(size=(20, 20)), 8, -30, -30, None)} if {"z", "z:x"} & set(terms) else None,
    }
    return f"cases ~ {' + '.join([*terms, 'offset(log(pop))'])}", gpd.GeoDataFrame(columns, geometry=shapes), options


@pytest.mark.parametrize("seed", [*range(60), 79, 190, 242, 343, 361])
def test_a_generated_case_is_fitted_honestly_or_refused(seed):
    formula, regions, options = generated(seed)
    try:
        fit = sda.fit(formula, regions, **options)
    except sda.InputError as refusal:
        assert any(
            cause in str(refusal) for cause in ("collinear", "only", "all zero", "single level", "zero wherever")
        )
        return
    assert np.isfinite([fit.loglik, *fit.params["estimate"]]).all()
    assert fit.converged != ("did not converge" in fit.summary())
    explained = " ".join(fit.warnings)
    for name in fit.params.index[~(fit.params["se"] > 0)]:
        assert name in explained or "sigma2 is at zero" in explained
    if fit.converged and "barely identify" not in explained:
        predicted = fit.predict([1.0])
        assert np.isfinite(predicted.drop_vars("observed").to_dataarray()).all()
        assert (predicted["rate_lower"] <= predicted["rate_upper"]).all()
        # The model with a field contains the one without.
        assert fit.loglik > sda.fit(formula, regions, spatial=False, rasters=options["rasters"]).loglik - 1e-3
