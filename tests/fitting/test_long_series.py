"""Whole fits by the engine of long series, against the dense engine."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from studies import SIDE, always_saving, assert_same, quick_fit, raster, smooth_noise, squares

import sdalgcp_dask as sda
from sdalgcp_dask.inference.likelihood import Likelihood
from sdalgcp_dask.solvers.series.calibration import Calibrator

REGIONS = gpd.GeoDataFrame({"id": np.arange(25)}, geometry=squares(5), crs="EPSG:32631")
TIMES = np.cumsum([1, 1, 1, 2] * 6)
SPARSE = sda.Control(engine="sparse", points_per_region=9)
DENSE = sda.Control(engine="dense", points_per_region=9)


def epidemics(noise=0.0, persistent=2.5):
    """Counts from zero to hundreds, a few of them missing."""
    rng = np.random.default_rng(0)
    fields = smooth_noise(REGIONS.centroid.get_coordinates().to_numpy(), 2 * SIDE, rng, len(TIMES) + 1)
    memory = np.linalg.cholesky(np.exp(-np.abs(TIMES[:, None] - TIMES) / 5))
    x = rng.normal(size=(25, len(TIMES)))
    log_rate = (
        0.5 + 0.3 * x + 1.6 * fields[:, 1:] @ memory.T + persistent * fields[:, :1] + noise * rng.normal(size=x.shape)
    )
    cases = np.where(rng.random(x.shape) < 0.05, np.nan, rng.poisson(np.exp(log_rate)))
    index = pd.MultiIndex.from_product([REGIONS["id"], TIMES], names=["id", "time"])
    return pd.DataFrame({"cases": cases.ravel(), "x": x.ravel()}, index).reset_index()


def over_time(table, control=SPARSE, formula="cases ~ x", **options):
    return quick_fit(REGIONS, formula, table=table, id="id", time="time", control=control, **options)


@pytest.fixture(autouse=True)
def no_blocks(tune):
    tune(most_block_work=0)


def assert_close(fit, dense):
    assert fit.converged
    gap = (fit.params["estimate"] - dense.params["estimate"]) / dense.params["se"]
    assert gap.abs().max() < 0.25, gap
    np.testing.assert_allclose(fit.params["se"], dense.params["se"], rtol=0.15)
    assert abs(fit.loglik - dense.loglik) < max(1, 3 * fit.loglik_se)
    found = fit.predict()
    exact = dense.predict()
    assert (abs(found["rate"] - exact["rate"]) / exact["rate_se"]).quantile(0.99) < 0.1
    assert abs(found["rate_se"] / exact["rate_se"] - 1).quantile(0.99) < 0.1


@pytest.mark.parametrize("persistent", [1.0, 2.5])
def test_epidemics_with_no_nugget_match_the_dense_engine(persistent):
    table = epidemics(persistent=persistent)
    fit = over_time(table, persistent=True)
    assert fit.loglik_se == 0
    assert ", from probes)" not in fit.summary()
    assert (fit.params.loc["sigma2_persistent", "estimate"] > 0) == (persistent > 1)
    assert_close(fit, over_time(table, DENSE, persistent=True))


def test_few_regions_over_many_times_are_fitted_exactly(tune):
    tune(chain_times=0, chain_times_per_region=0)
    assert_same(*(over_time(epidemics(), control, persistent=True) for control in (SPARSE, DENSE)), within=0.01)


def test_probes_match_the_dense_engine_with_a_nugget_a_raster_and_suppressed_counts():
    table = epidemics(noise=0.5)
    table["cases"] = table["cases"].astype(object).mask(table["cases"].between(1, 2), "1-2")
    z = raster(np.random.default_rng(1).normal(size=(10, 10)), SIDE / 2)
    options = {"formula": "cases ~ x + z", "rasters": {"z": z}, "nugget": True, "kappa_t": 1.5}
    fit = over_time(table, **options)
    assert 0 < fit.loglik_se < 0.5
    assert f"(standard error {fit.loglik_se:.2g}, from probes)" in fit.summary()
    assert sda.compare({"a": fit})["loglik_se"].item() == fit.loglik_se
    assert_close(fit, over_time(table, DENSE, **options))


def test_counts_with_no_field_put_its_variance_at_zero():
    table = epidemics().assign(cases=np.tile([2, 3, 3, 2, 4], 120))
    fit = over_time(table)
    assert fit.converged
    assert fit.params.loc["sigma2", "estimate"] == 0
    assert fit.loglik == pytest.approx(over_time(table, spatial=False).loglik, abs=1e-3)


def test_threads_row_order_and_a_stopped_run_change_no_digit(tmp_path, monkeypatch, tune):
    tune(most_chain_work=0, most_probe_batches=2)
    whole = over_time(epidemics(), sda.Control(engine="sparse", points_per_region=9, threads=1))
    evaluate = Likelihood.__call__
    stopped = []

    def stop_once_calibrated(self, *arguments):
        if self.state.corrections is not None and self.state.corrections.offset.any() and not stopped:
            stopped.append(len(self.journal))
            raise KeyboardInterrupt
        return evaluate(self, *arguments)

    monkeypatch.setattr(Likelihood, "__call__", stop_once_calibrated)
    shuffled = epidemics().sample(frac=1, random_state=0)
    control = sda.Control(engine="sparse", points_per_region=9, threads=3)
    with pytest.raises(KeyboardInterrupt):
        over_time(shuffled, control, store=always_saving(tmp_path / "study.zarr"))
    resumed = over_time(shuffled, control, store=tmp_path / "study.zarr")
    pd.testing.assert_frame_equal(resumed.params, whole.params, check_exact=True)
    assert resumed.loglik == whole.loglik


def test_a_persistent_field_needs_several_times():
    with pytest.raises(sda.InputError, match="needs more than one time"):
        over_time(epidemics().query("time == 1"), persistent=True)
    with pytest.raises(sda.InputError, match="needs time="):
        sda.fit("cases ~ 1", REGIONS.assign(cases=1), persistent=True)


def test_a_grid_of_phi_ends_with_the_probes_calibrated_at_the_value_that_it_reports(monkeypatch):
    calibrated = []
    measure = Calibrator.measure

    def watched(self, prior, *more):
        calibrated.append(prior.parameters["phi"])
        return measure(self, prior, *more)

    monkeypatch.setattr(Calibrator, "measure", watched)
    study = sda.simulate(30, times=50, seed=1)
    grid = study.truth.params["phi"] * np.array([0.1, 1, 30])
    control = sda.Control(engine="sparse", points_per_region=4)
    fit = sda.fit(**study.arguments, nugget=False, persistent=False, phi=grid, control=control)
    assert len(set(calibrated)) == 3
    assert fit.params.loc["phi", "estimate"] == pytest.approx(calibrated[-1]) == grid[1]
