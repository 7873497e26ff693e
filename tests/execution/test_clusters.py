"""Worker processes, and the faults that they and the run can suffer."""

import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from studies import assert_same, monitors, quick_fit, raster_study

import sdalgcp_dask as sda
from sdalgcp_dask.execution.cluster import connect
from sdalgcp_dask.execution.cluster_settings import ClusterSettings
from sdalgcp_dask.store.keys import library_versions

sys.path.insert(0, str(Path(__file__).parents[2] / "cluster" / "rehearsal"))
import faults
import study


def test_a_cluster_gives_the_answer_of_threads_and_is_checked_first(tmp_path):
    regions, z = raster_study()
    z.rio.to_raster(tmp_path / "r.tif")
    arguments = {
        "formula": "cases ~ r + z + offset(log(pop))",
        "rasters": {"r": tmp_path / "r.tif"},
        "covariates": {"z": monitors()},
        "population": np.exp(-z).chunk(20),
        "control": sda.Control(engine="sparse", points_per_region=9, tile_size=10, raster_tile=16, draws=300),
    }

    def results(fit):
        cells = sda.partition(regions, 3, 2)
        return [fit.sample(), fit.aggregate(cells), fit.residuals(cells), fit.predict_surface(400, chunks=8).compute()]

    local = sda.fit(regions=regions, **arguments)
    expected = results(local)
    with connect(ClusterSettings(kind="local", workers=2), print) as client:
        remote = sda.fit(regions=regions, **arguments)
        assert_same(local, remote, 1e-10)
        for found, wanted in zip(results(remote), expected, strict=True):
            xr.testing.assert_allclose(found, wanted, rtol=1e-6)
        assert {"pairs", "cells", "draws"} <= set(
            client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
        )

        with pytest.raises(sda.InputError, match="memory of the client's process"):
            quick_fit(regions, store="memory://unshared.zarr")
        returned = client.submit(sda.fit, "cases ~ x", regions, spatial=False).result()

        client.run(lambda: library_versions().update(sdalgcp_dask="0.0.1"))
        with pytest.raises(sda.InputError, match=r"2 workers .* run 0\.0\.1"):
            quick_fit(regions, store=tmp_path / "never.zarr")
        assert not (tmp_path / "never.zarr").exists()
    xr.testing.assert_allclose(returned.sample(3), sda.fit("cases ~ x", regions, spatial=False).sample(3))


@pytest.fixture(scope="module")
def rehearsal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults")
    study.write(folder, regions=600, points=25)
    return folder, faults.undisturbed(folder)


@pytest.mark.parametrize("fault", faults.FAULTS)
def test_a_rerun_carries_on_after_a_fault(rehearsal, fault):
    trial = faults.trial(fault, *rehearsal, seed=2)
    assert trial.gap < 1e-6
    assert trial.tiles_kept > 0 or fault == "disk full"
