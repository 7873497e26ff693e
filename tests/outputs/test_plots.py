"""What plots draw, and on which scales."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import LogNorm
from studies import lattice, monitors, quick_fit

import sdalgcp_dask as sda

REGIONS = lattice().sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def fit():
    yield quick_fit(REGIONS)
    plt.close("all")


def test_a_map_puts_each_value_on_its_region_and_centres_ratios_on_one(fit):
    drawn = fit.plot().collections[0]
    np.testing.assert_allclose(drawn.get_array(), fit.predict()["relative_risk"])
    np.testing.assert_allclose(
        [path.vertices.min(axis=0) for path in drawn.get_paths()], REGIONS.bounds[["minx", "miny"]]
    )
    assert isinstance(drawn.norm, LogNorm)
    assert drawn.norm(1.0) == pytest.approx(0.5)


def test_probabilities_have_a_fixed_scale_on_regions_and_surfaces(fit):
    left, right = plt.subplots(1, 2)[1]
    assert fit.plot("exceedance", 30, ax=left).collections[0].get_clim() == (0, 1)
    image = fit.plot("exceedance", 1.5, resolution=500, ax=right).images[0]
    assert image.get_clim() == (0, 1)
    np.testing.assert_allclose(image.get_extent(), REGIONS.total_bounds[[0, 2, 1, 3]])
    np.testing.assert_allclose(image.get_array(), fit.predict_surface(500, thresholds=[1.5])["exceedance"][0])


def test_the_profile_and_the_coefficients(fit):
    curve, _, estimate = fit.plot("profile").lines
    np.testing.assert_allclose(curve.get_ydata(), fit.profile()["deviance"])
    assert estimate.get_xdata()[0] == fit.params.loc["phi", "estimate"]
    assert [label.get_text() for label in fit.plot("coefficients").get_yticklabels()] == ["x"]


def test_residual_maps_share_a_symmetric_scale_for_each_kind(fit):
    flat = quick_fit(REGIONS, spatial=False)
    figure = sda.plot_residuals(
        {"field": fit.residuals(sda.partition(REGIONS, 4, 4)), "flat": flat.residuals(sda.partition(REGIONS, 2))}
    )
    for top, bottom in zip(figure.axes[:3], figure.axes[3:6], strict=True):
        drawn = top.collections[0]
        assert drawn.get_clim() == bottom.collections[0].get_clim() == (-drawn.norm.vmax, drawn.norm.vmax)
        red, _, blue, _ = drawn.to_rgba(drawn.norm.vmax)
        assert red > blue


def test_a_kriged_covariate_has_maps_of_its_mean_and_sd():
    model = sda.krige(monitors(), "z")
    np.testing.assert_allclose(model.plot(500)[1].images[0].get_array(), model.predict_surface(500)["sd"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"what": "risk"}, "no map of 'risk'"),
        ({"threshold": 2}, "exceedance"),
        ({"time": 1}, "has none"),
        ({"what": "fitted", "resolution": 500}, "no surface"),
    ],
)
def test_a_plot_that_cannot_be_drawn_is_refused(fit, options, message):
    with pytest.raises(sda.InputError, match=message):
        fit.plot(**options)
