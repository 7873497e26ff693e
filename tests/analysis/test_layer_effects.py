"""Effects and scenarios of a raster, against sums over its cells."""

import numpy as np
import pytest
import xarray as xr
from small_series import MONTHS, REGIONS, fit_series, series, squares

from sdalgcp_dask.errors import FitWarning, InputError

SIDE = 5  # cells along a square's side
HEAT = xr.DataArray(
    np.random.default_rng(0).gamma(2, 1, (3 * SIDE, 4 * SIDE)),
    {"y": (np.arange(3 * SIDE) + 0.5) / SIDE, "x": (np.arange(4 * SIDE) + 0.5) / SIDE},
    ("y", "x"),
)
CELLS = HEAT.to_numpy().reshape(3, SIDE, 4, SIDE).swapaxes(1, 2).reshape(REGIONS, 1, -1)
X = series()["x"].to_numpy().reshape(REGIONS, -1, 1)
URBAN = squares()["urban"].to_numpy()[:, None, None]


@pytest.fixture(scope="module")
def fit():
    return fit_series("heat * x + district", rasters={"heat": HEAT})


def mean_risk(fit, heat, x):
    beta = fit.params["estimate"]
    return np.exp(beta["heat"] * heat + beta["x"] * x + beta["heat:x"] * heat * x).mean(axis=2)


@pytest.mark.parametrize(
    ("changes", "heat", "x"),
    [
        ({"heat": 1}, 1 + 0 * CELLS, X),
        ({"heat": HEAT / 2}, CELLS / 2, X),
        ({"heat": "minimum(heat, urban)"}, np.minimum(CELLS, URBAN), X),
        ({"x": "x - 1"}, CELLS, X - 1),
        ({"heat": "heat * (x > 10)", "x": 9}, CELLS * (X > 10), 9 + 0 * X),
    ],
)
def test_a_scenario_changes_each_cell(fit, changes, heat, x):
    ratio = fit.scenario(changes)["fitted"] / fit.predict()["fitted"]
    np.testing.assert_allclose(ratio, mean_risk(fit, heat, x) / mean_risk(fit, CELLS, X), rtol=1e-5)


def test_a_cube_is_changed_at_every_lag():
    months = (np.datetime64("2019-12") + np.arange(47)).astype("datetime64[s]")
    warmth = np.random.default_rng(2).uniform(0.5, 1.5, 47)
    fit = fit_series("lags(heat, 0, 1)", rasters={"heat": xr.DataArray(warmth, {"time": months}) * HEAT})
    now, before = fit.params["estimate"].iloc[1:]

    def risk(cap):
        history = (np.minimum(CELLS * warmth[MONTHS + 1 - lag, None], cap) for lag in (0, 1))
        return np.exp(now * next(history) + before * next(history)).mean(axis=2)

    ratio = fit.scenario({"heat": "minimum(heat, urban)"})["fitted"] / fit.predict()["fitted"]
    np.testing.assert_allclose(ratio, risk(URBAN) / risk(np.inf), rtol=1e-5)


def test_a_rasters_scenario_warns_and_refuses(fit):
    with pytest.warns(FitWarning, match="takes 'heat' to 30, outside the range"):
        fit.scenario({"heat": 30})
    with pytest.raises(InputError, match="cannot be made from the layer heat"):
        fit.scenario({"x": "heat"})
    with pytest.raises(InputError, match="varies inside the regions"):
        fit.scenario({"heat": series()["x"]})


def test_a_smooth_of_a_raster_finds_its_curve():
    rng = np.random.default_rng(1)
    table = series().assign(y=rng.poisson(1e4 * np.exp(0.3 * CELLS).mean(axis=2), X.shape[:2]).ravel())
    effect = fit_series("smooth(heat, k=4)", table, rasters={"heat": HEAT}).effect("heat", reference=2)
    np.testing.assert_allclose(effect["value"][[0, -1]], [CELLS.min(), CELLS.max()], rtol=1e-6)
    errors = effect["rate_ratio_se"] / effect["rate_ratio"]
    assert (np.abs(np.log(effect["rate_ratio"]) - 0.3 * (effect["value"] - 2)) <= 3 * errors).all()
    assert errors.max() < 0.2
