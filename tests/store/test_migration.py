"""What a release stored opens whole, and stays when the same call is made again."""

import json
import shutil
from contextlib import suppress
from dataclasses import fields

import numpy as np
import pytest
import xarray as xr
import zarr
from sound_results import assert_sound
from stores.released_calls import (
    CONFIRMED,
    FORMULA,
    REGIONS,
    SERIES,
    calls,
    later_calls,
    numbers_of,
    todays_calls,
    unpack,
)

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.fitting.stored.descriptions import _CLASSES
from sdalgcp_dask.store.storage import Folder

FITS = [("3f3db96", name) for name in calls()] + [("fea5536", name) for name in calls() | later_calls()]
FORMAT_2 = "5805df3"
CALL = calls()["no field"][1] | CONFIRMED
HALVES = sda.partition(REGIONS, ncols=2)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    return {commit: unpack(commit, tmp_path_factory.mktemp(commit)) for commit in ("3f3db96", "fea5536", FORMAT_2)}


@pytest.fixture
def store(stores, tmp_path):
    """One with results, and with a single fit, which makes it quick."""

    def others(folder, names):
        wanted = {"no field", "zarr.json", "polygons", "outlines", "data", "posterior"}
        return set(names) - wanted if folder.endswith(("fits", "results", "stages", "claims")) else ()

    return shutil.copytree(stores["fea5536"], tmp_path / "s.zarr", ignore=others)


def recorded(store, name):
    return json.loads(store.with_name("numbers.json").read_text())[name]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_as_recorded(fit, expected):
    for name, found in numbers_of(fit).items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-6, err_msg=name)


def described(value):
    if isinstance(value, dict) and "$class" in value:
        yield value
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from described(item)


@pytest.mark.parametrize(("commit", "name"), FITS)
def test_a_released_fit_gives_its_numbers_and_todays_results(stores, commit, name):
    fit = sda.open_fit(zarr.storage.LocalStore(stores[commit], read_only=True), name, control=sda.Control(draws=20))
    assert_as_recorded(fit, recorded(stores[commit], name))
    for each in described(fit._data.facts["estimate"]):
        # A field that the migration leaves out would be read with today's default.
        assert each.keys() - {"$class"} == {field.name for field in fields(_CLASSES[each["$class"]])} - {"store"}
    assert fit.provenance["method"] == 1
    assert "Intercept" in fit.summary()
    predicted = fit.predict([1.0])
    assert_sound(predicted.dropna("region", subset=["rate"] if name == "boundaries" else []))
    if commit == "fea5536":
        then = xr.open_zarr(stores[commit], group=f"results/{name}")
        for suffix in ("", "_upper"):
            np.testing.assert_allclose(predicted[f"adjusted_rr{suffix}"], then[f"unexplained_rr{suffix}"], rtol=1e-6)
    assert_sound(fit.predict_at(HALVES.centroid))
    assert np.isfinite(fit.aggregate(HALVES)["rate"]).all()
    assert np.isfinite(fit.check()["loo_total"])


@pytest.mark.parametrize("name", todays_calls())
def test_a_fit_of_format_2_gives_its_numbers(stores, name):
    store = stores[FORMAT_2]
    fit = sda.open_fit(zarr.storage.LocalStore(store, read_only=True), name, control=sda.Control(draws=20))
    assert_as_recorded(fit, recorded(store, name))
    assert np.isfinite(fit.aggregate(HALVES)["rate"]).all()


@pytest.mark.parametrize("commit", ["3f3db96", "fea5536"])
def test_a_released_fit_is_still_its_own_model(stores, commit, tmp_path):
    before = contents(stores[commit])
    opened = {name: sda.open_fit(stores[commit], name, scratch=tmp_path) for name in ("defaults", "rasters", "years")}
    for fit in opened.values():
        assert fit.profile([fit.params.loc["phi", "estimate"]])["loglik"].item() == pytest.approx(fit.loglik, abs=0.01)
    later = SERIES[SERIES["year"] == 2004].assign(year=2005)
    assert np.isfinite(opened["years"].forecast(later, id="id", time="year")["rate"]).all()
    assert opened["defaults"].report(tmp_path.with_suffix(".html")).stat().st_size > 50_000
    assert contents(stores[commit]) == before
    today = sda.fit(FORMULA, REGIONS, spatial=False)
    assert len(sda.compare({"then": opened["defaults"], "now": today})) == 2


def test_a_released_fit_keeps_the_prior_that_it_had(stores):
    study = sda.open_fit(stores["fea5536"], "priors")._data.study
    assert study.spec.priors.phi == study.scales.side / 2


@pytest.mark.parametrize("commit", ["fea5536", FORMAT_2])
def test_a_released_set_and_held_out_scores_are_still_there(stores, commit):
    store = stores[commit]
    fits = sda.open_each(store)
    assert list(fits) == [2001, 2002, 2004]
    for year, fit in fits.items():
        assert_as_recorded(fit, recorded(store, fits.names[year]))
    table = sda.compare({name: sda.open_fit(store, name) for name in ("defaults", "restricted")})
    assert table.loc["defaults", "cv_log_score"] == pytest.approx(recorded(store, "defaults")["cv_log_score"])


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("change", [{}, {"formula": "cases ~ x", "overwrite": True}])
def test_a_fit_of_an_earlier_method_is_fitted_again_and_kept(stores, store, change, capsys):
    xr.Dataset({"mine": ("region", np.arange(16))}).to_zarr(store, group="results/no field", mode="a")
    with pytest.warns(sda.FitWarning, match="earlier version of the method.* kept as 'no field~method1'"):
        fit = sda.fit(**CALL | change, store=store, name="no field")
    assert not fit.reused
    assert not any("earlier" in message for message in fit.warnings)
    assert sda.fit(**CALL | change, store=store, name="no field").reused
    assert main(["status", str(store), "--json"]) == 0
    state = json.loads(capsys.readouterr().out)
    assert state["format"] == 2
    assert {each["name"]: each["method"] for each in state["fits"]} == {"no field": 2, "no field~method1": 1}
    assert main(["prune", str(store)]) == 0
    kept = sda.open_fit(store, "no field~method1")
    assert_as_recorded(kept, recorded(stores["fea5536"], "no field"))
    assert np.isfinite(kept.aggregate(HALVES)["rate"]).all()
    assert xr.open_zarr(store, group="results/no field~method1")["mine"].sum() == 120


def test_a_read_only_store_says_why_its_fit_is_not_reused(store):
    with pytest.raises(sda.StoreError, match=r"earlier version of the method.* open_fit"):
        sda.fit(**CALL, store=zarr.storage.LocalStore(store, read_only=True), name="no field")


def test_an_earlier_fit_outlives_a_stop_at_each_write_that_sets_it_aside(stores, store, monkeypatch):
    class Stop(BaseException):
        pass

    def stopping(write):
        def stop_once(folder, path, *more):
            place = write.__name__, path.split("/")[0], "~" in path, path.count("/")
            if place[1] in ("fits", "results", "zarr.json") and place not in stops:
                stops.add(place)
                raise Stop
            return write(folder, path, *more)

        return stop_once

    stops = set()
    for name in ("put", "put_new", "put_group", "delete"):
        monkeypatch.setattr(Folder, name, stopping(getattr(Folder, name)))
    monkeypatch.setattr(Folder, "remove", Folder.delete)
    is_done = False
    while not is_done:
        with suppress(Stop):
            is_done = sda.fit(**CALL, store=store, name="no field").converged
        current = sda.open_fit(store, "no field")
        earlier = current if current.provenance["method"] == 1 else sda.open_fit(store, "no field~method1")
        assert_as_recorded(earlier, recorded(stores["fea5536"], "no field"))
    assert len(stops) >= 7
    monkeypatch.undo()
    assert main(["prune", str(store)]) == 0
