"""A fit's key holds all that its estimates depend on, as it was resolved, and nothing else."""

from dataclasses import dataclass, replace

import pytest
import xarray as xr
from stores.released_calls import CONFIRMED, FORMULA, MONITORS, REGIONS, SERIES

import sdalgcp_dask as sda
from sdalgcp_dask.fitting import plan as budget
from sdalgcp_dask.store.keys import fingerprint

FEW = sda.Control(points_per_region=9)


@pytest.fixture
def fit(tmp_path):
    return lambda **given: sda.fit(**{"formula": FORMULA, "regions": REGIONS, "store": tmp_path / "s.zarr", **given})


def test_spaces_count_inside_quotes_and_nowhere_else():
    def key(formula):
        return sda.fit(formula, **CONFIRMED, spatial=False).provenance["fingerprint"]

    assert key('cases ~ I(kind == "ab")') == key('cases~I( kind=="ab" )') != key('cases ~ I(kind == "a b")')


def test_a_field_is_hashed_at_its_default_too():
    def settings(default):
        @dataclass
        class Settings:
            novelty: int = default

        return Settings()

    assert fingerprint(settings(3)) != fingerprint(settings(4))


def test_a_setting_counts_as_it_was_resolved(fit, monkeypatch):
    settings = fit().provenance["settings"]
    assert fit(control=sda.Control(engine="dense", points_per_region=settings["points_per_region"])).reused
    monkeypatch.setattr(budget, "default_points", lambda count: 9)
    with pytest.raises(sda.StoreError, match=r"points_per_region was \d+, and is 9"):
        fit()


def test_the_engine_counts_only_where_something_uses_it(fit):
    sparse = sda.Control(neighbours=5)
    fit(spatial=False)
    assert fit(spatial=False, control=sparse).reused
    kriged = {"formula": "cases ~ m", "covariates": {"m": MONITORS}, "spatial": False, "name": "kriged"}
    fit(**kriged)
    with pytest.raises(sda.StoreError, match="kriging m was"):
        fit(**kriged, control=sparse)


def test_other_draws_reuse_a_fit_and_are_honoured(fit, tmp_path):
    first = fit(control=FEW)
    control = replace(FEW, draws=2000, seed=4, threads=1, tile_size=5, raster_tile=64)
    again = fit(control=control)
    assert again.reused
    assert again.provenance["control"]["draws"] == again.sample().sizes["draw"] == 2000
    assert not again.sample(3).equals(first.sample(3))
    fresh = fit(control=control, store=None)
    opened = sda.open_fit(tmp_path / "s.zarr", control=sda.Control(draws=2000, seed=4))
    for other in (fresh, opened):
        xr.testing.assert_allclose(other.sample(), again.sample())
        xr.testing.assert_allclose(other.check(), again.check())
    xr.testing.assert_identical(sda.open_fit(tmp_path / "s.zarr").sample(), first.sample())


def test_a_surface_over_time_follows_its_own_seed(fit):
    over_time = {"regions": REGIONS.drop(columns="cases"), "table": SERIES, "id": "id", "time": "year", "phi": 1500}
    one, other = (fit(**over_time, control=replace(FEW, draws=20, seed=seed)).predict_surface(1000) for seed in (0, 1))
    assert abs(one["rate_se"] - other["rate_se"]).max() > 0


def test_an_opened_fit_refuses_a_setting_that_it_cannot_honour(fit, tmp_path):
    fit(control=FEW)
    assert sda.open_fit(tmp_path / "s.zarr", control=replace(FEW, engine="dense")).converged
    for name, value in {"points_per_region": 16, "engine": "sparse", "neighbours": 5, "max_iterations": 7}.items():
        with pytest.raises(sda.InputError, match=f"was made with {name}="):
            sda.open_fit(tmp_path / "s.zarr", control=sda.Control(**{name: value}))
    with pytest.raises(sda.InputError, match=r"must be an sda\.Control"):
        sda.open_fit(tmp_path / "s.zarr", control={"draws": 50})
