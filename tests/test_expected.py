"""Real data against maximum-likelihood fits of the published model, from a separate implementation."""

import geopandas as gpd
import numpy as np
import pytest
from studies import PUBLISHED

import sdalgcp_dask as sda

SCALE = "cases ~ x1 + offset(log(pop))"
Z = "cases ~ z + offset(log(pop))"
LIVER = "cases ~ IMD + offset(log(pop))"
US = "cases ~ RD90 + PS90 + offset(log(3 * PO90))"
ENGLAND = "cases ~ IMD_decile + I((pop_75_84 + pop_85_plus) / pop) + offset(log(3 * pop))"
POSITIVE = ["sigma2", "phi", "tau2", "nu"]


def published_fit(*arguments, **options):
    return sda.fit(*arguments, **PUBLISHED | options)


def assert_agrees(fit, expected, loglik, large=False, se_tolerance=0.1):
    """``expected`` has an estimate and a standard error for each row; for positive ones, that of the logarithm."""
    estimate, se = np.array(expected).T
    positive = fit.params.index.isin(POSITIVE)
    found = fit.params["estimate"].to_numpy()
    errors = np.where(positive, np.log(np.abs(found / estimate)), found - estimate) / se
    assert fit.converged
    assert np.abs(errors).max() < (0.25 if large else 0.1), errors
    np.testing.assert_allclose(fit.params["se"] / np.where(positive, found, 1), se, rtol=se_tolerance)
    assert fit.loglik == pytest.approx(loglik, abs=1 if large else 0.2)


@pytest.mark.parametrize(
    ("kappa", "expected", "loglik"),
    [
        (0.5, [(-6.308, 0.262), (0.4516, 0.0607), (0.3095, 0.444), (5.59, 0.665)], -178.28),
        (1.5, [(-6.343, 0.222), (0.4521, 0.0589), (0.2592, 0.446), (4.51, 0.406)], -178.03),
        (2.5, [(-6.358, 0.208), (0.4522, 0.0584), (0.2482, 0.439), (4.14, 0.353)], -178.05),
    ],
)
def test_scale_tutorial(data, kappa, expected, loglik):
    assert_agrees(published_fit(SCALE, data / "tutorials/scale_regions.parquet", kappa=kappa), expected, loglik)


def test_raster_tutorial(data):
    regions = data / "tutorials/raster_regions.parquet"
    rasters = {"z": data / "tutorials/raster_z.tif"}
    assert_agrees(
        published_fit(Z, regions, rasters=rasters, spatial=False), [(-5.945, 0.043), (0.9666, 0.0282)], -172.98
    )
    with_field = published_fit(Z, regions, rasters=rasters)
    assert with_field.params.loc["z", "estimate"] == pytest.approx(0.966, abs=0.02)
    assert with_field.loglik == pytest.approx(-172.41, abs=0.2)


def test_monitors_tutorial(data):
    folder = data / "tutorials"
    fit = published_fit(
        Z, folder / "misaligned_regions.parquet", covariates={"z": folder / "misaligned_monitors.parquet"}
    )
    assert_agrees(fit, [(-6.460, 0.366), (0.879, 0.123), (0.224, 0.90), (13.5, 1.06)], -164.70)


def test_zones_tutorial(data):
    folder = data / "tutorials"
    fit = published_fit(Z, folder / "misaligned_regions.parquet", covariates={"z": folder / "misaligned_zones.parquet"})
    assert fit.params.loc["z", "estimate"] == pytest.approx(0.861, abs=0.02)
    assert fit.converged
    assert "sigma2 is at zero" in fit.summary()


def test_liver(data):
    fit = published_fit(LIVER, data / "liver/regions.gpkg")
    assert_agrees(fit, [(-8.022, 0.166), (0.00844, 0.0036), (0.348, 0.399), (1516, 0.513)], -629.40)


def test_liver_weighted(data):
    fit = published_fit(LIVER, data / "liver/regions.gpkg", population=data / "liver/population.tif")
    assert_agrees(fit, [(-8.032, 0.168), (0.00888, 0.00356), (0.317, 0.407), (1599, 0.543)], -630.12)


def test_madagascar(data):
    folder = data / "madagascar"
    fit = published_fit(
        "inc ~ Elevation + EVI + LSTmean + offset(log(population))",
        folder / "regions.gpkg",
        rasters={name: folder / f"{name}.tif" for name in ("Elevation", "EVI", "LSTmean")},
        population=folder / "population.tif",
    )
    expected = [(-2.978, 0.121), (-0.507, 0.234), (0.236, 0.299), (0.416, 0.348), (2.28, 0.175), (24_600, 0.199)]
    assert_agrees(fit, expected, -1081.6, large=True)


def assert_engines_agree(sparse, dense, errors):
    assert (np.abs(sparse.params["estimate"] - dense.params["estimate"]) < errors * dense.params["se"]).all()
    near = sparse.predict()
    exact = dense.predict()
    np.testing.assert_allclose(near["rate_se"], exact["rate_se"], rtol=0.03)
    assert (np.abs(near["rate"] - exact["rate"]) < 0.1 * exact["rate_se"]).all()


def test_ohio(data):
    dense, sparse = (
        published_fit(
            "y ~ I((year - 1978) / 10) + offset(log(n))",
            data / "ohio/regions.gpkg",
            data / "ohio/lung_cancer.csv",
            id="NAME",
            time="year",
            control=sda.Control(engine=engine),
        )
        for engine in ("dense", "sparse")
    )
    expected = [(-7.8025, 0.0359), (0.3664, 0.0137), (0.1545, 0.228), (13_560, 0.274), (105.8, 0.289)]
    assert_agrees(dense, expected, -5894.2, large=True)
    assert_engines_agree(sparse, dense, 0.15)


def test_us_counties(data):
    regions = gpd.read_parquet(data / "us_counties/regions.parquet").assign(cases=lambda d: (3 * d["HC90"]).round())
    # The study of the approximations sets this fit beside the dense engine's, which takes minutes.
    fit = published_fit(US, regions, nugget=True)
    expected = [(-10.074, 0.119), (0.4566, 0.0145), (0.2757, 0.0145), (0.193, 0.219), (433e3, 0.263), (0.0886, 0.080)]
    assert_agrees(fit, expected, -7118.6, large=True, se_tolerance=0.2)


def test_england(data, tmp_path):
    arguments = {"regions": data / "england_stroke/regions.parquet", "id": "LSOA11CD", "store": tmp_path / "e.zarr"}
    fit = published_fit(ENGLAND, nugget=True, **arguments)
    # The reference's 0.083 for log phi is from the average information. The likelihood itself is flatter: its
    # deviance reaches 1 at one standard error, which fixes that error independently of any Hessian.
    deviance = fit.profile(fit.params.loc["phi", "estimate"] * np.exp([-0.12, 0.12]))["deviance"]
    np.testing.assert_allclose(deviance, 1, atol=0.1)
    expected = [(-6.9788, 0.0127), (-0.05565, 0.00117), (7.661, 0.0677), (0.02165, 0.075), (8717, 0.12)]
    assert_agrees(fit, [*expected, (0.0634, 0.026)], -84_487.0, large=True, se_tolerance=0.2)
    assert abs(np.log(fit.params.loc["phi", "estimate"] / 8717)) < 0.25 * 0.083
    assert "Repaired 90 invalid" in fit.summary()
    without = published_fit(ENGLAND, name="without", **arguments)
    assert without.converged
    assert "below the size of the median region" in without.summary()
    assert without.provenance["tasks_run"]["pairs"] == 0
