"""One fit for each value of a column: each is the separate fit, and none stops another."""

import os
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from studies import FORMULA, QUICK, WITH_Z, always_saving, lattice, monitors, panel, raster_study

import sdalgcp_dask as sda
from sdalgcp_dask.api.many import side_by_side
from sdalgcp_dask.api.many.each import file_labels, fit_name
from sdalgcp_dask.cli import main
from sdalgcp_dask.errors import ClusterError
from sdalgcp_dask.execution.executors import (
    Call,
    attempts_on_cluster,
    attempts_on_threads,
    on_threads,
    stop_if_abandoned,
)
from sdalgcp_dask.inputs.tables import reading as tables
from sdalgcp_dask.inputs.vectors import regions
from sdalgcp_dask.store.store import check_name

CANCERS = ["Lip/oral cavity", "Lung", "lung"]
REGIONS = lattice(5).drop(columns="cases")
TABLE = pd.concat(
    [lattice(5, seed)[["id", "cases"]].assign(cancer=cancer) for seed, cancer in enumerate(CANCERS)], ignore_index=True
)
TWO_THREADS = replace(QUICK, threads=2)


def each(table=TABLE, regions=REGIONS, formula=FORMULA, **options):
    return sda.fit_each("cancer", formula, regions, table, **{"id": "id", "control": TWO_THREADS, **options})


def assert_equal(fit, other):
    assert fit.provenance["fingerprint"] == other.provenance["fingerprint"]
    pd.testing.assert_frame_equal(fit.params, other.params, check_exact=True)
    xr.testing.assert_identical(fit.predict([1.2]), other.predict([1.2]))


@pytest.fixture(scope="module")
def alone():
    return {name: sda.fit(FORMULA, REGIONS, rows, id="id", control=QUICK) for name, rows in TABLE.groupby("cancer")}


def test_each_fit_is_the_separate_one_and_all_that_they_share_is_made_once(alone, tmp_path, monkeypatch):
    calls = []
    for module, name in ((tables, "read_text"), (regions, "make_regions")):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, run=original: calls.append(run) or run(*given))
    (tmp_path / "t.csv").write_text(TABLE.to_csv(index=False) + "Source: a registry, kept since 1970, and checked\n")
    store = tmp_path / "s.zarr"
    with pytest.warns(sda.FitWarning, match="no row for any polygon.*and checked"):
        fits = each(tmp_path / "t.csv", store=store)
    assert len(calls) == 2
    assert list(fits) == CANCERS
    assert not fits.failed
    for stage in ("points", "pairs"):
        assert [fit.provenance["tasks_run"][stage] > 0 for fit in fits.values()] == [True, False, False]
    assert main(["prune", str(store)]) == 0
    opened = sda.open_each(store)
    assert list(opened) == CANCERS
    for cancer, name in fits.names.items():
        for fit in (fits[cancer], opened[cancer], sda.open_fit(store, name)):
            assert_equal(fit, alone[cancer])
        results = xr.open_zarr(store, group=f"results/{name}", consolidated=True)
        np.testing.assert_array_equal(results["estimate"], alone[cancer].params["estimate"])


def test_a_failure_stops_no_other_and_a_second_run_does_only_what_is_missing(alone, tmp_path, monkeypatch):
    optimise = side_by_side.optimise

    def breaking(runner, prepared, notes):
        if prepared.name == "cancer.lung":
            raise ZeroDivisionError("a fault")
        return optimise(runner, prepared, notes)

    store = tmp_path / "s.zarr"
    table = pd.concat([TABLE, TABLE[:25].assign(cancer="rare", cases=0)])
    with monkeypatch.context() as patch, pytest.warns(sda.FitWarning) as caught:
        patch.setattr(side_by_side, "optimise", breaking)
        first = each(table, store=store)
    assert list(first) == CANCERS[:2]
    assert first.failed["lung"] == "ZeroDivisionError: a fault"
    assert sum("There is no fit for cancer = 'rare'" in str(warning.message) for warning in caught) == 1
    assert sda.open_each(store).failed == first.failed
    second = each(table, store=store)
    assert [fit.reused for fit in second.values()] == [True, True, False]
    assert list(second.failed) == ["rare"]
    assert_equal(second["lung"], alone["lung"])


def test_a_fit_that_does_not_converge_is_kept_and_named():
    with pytest.warns(sda.FitWarning, match="did not converge"):
        fits = each(nugget=True, kappa=2.5, control=replace(TWO_THREADS, max_iterations=1))
    assert list(fits) == CANCERS
    assert "DID NOT CONVERGE" in repr(fits)


def test_changed_counts_replace_a_fit_only_when_that_is_asked_for(tmp_path, tune):
    tune(most_held=16)
    store = tmp_path / "s.zarr"
    first = each(store=store, spatial=False)
    before = sda.open_fit(store, first.names["Lung"]).predict()
    tune(bytes_of_a_set=0)
    of_a_large_set = sda.open_each(store)
    changed = TABLE.assign(cases=TABLE["cases"] + (TABLE["cancer"] == "Lung"))
    assert "overwrite" in each(changed, store=store, spatial=False).failed["Lung"]
    assert_equal(sda.open_fit(store, first.names["Lung"]), first["Lung"])
    replaced = each(changed, store=store, spatial=False, overwrite=True)
    assert [fit.reused for fit in replaced.values()] == [True, False, True]
    xr.testing.assert_identical(first["Lung"].predict(), before)
    with pytest.raises(sda.StoreError, match="has been replaced"):
        of_a_large_set["Lung"].predict()


@pytest.mark.parametrize("has_table", [True, False])
def test_a_column_of_a_values_rows_is_not_taken_for_values_by_id(has_table):
    regions = REGIONS.assign(id=np.arange(25)[::-1])
    rows = regions.merge(TABLE.assign(id=np.tile(regions["id"], 3)), on="id")
    rows = rows.sample(frac=1, random_state=0).sort_values("cancer", ignore_index=True)
    sources = (rows.drop(columns="geometry"), regions[["id", "geometry"]]) if has_table else (None, rows)
    own = rows[rows["cancer"] == CANCERS[0]]
    folds = each(*sources, spatial=False)[CANCERS[0]].cross_validate(by=own["id"] // 13)["fold"]
    np.testing.assert_array_equal(folds, folds["region"] // 13)


def test_times_that_a_rare_value_lacks_are_filled_if_absent_rows_are_zero():
    common = panel(REGIONS, (2001, 2002, 2003))
    table = pd.concat([common.assign(cancer="common"), common[common["year"] > 2001].assign(cancer="rare")])
    with pytest.warns(sda.FitWarning, match="cancer = 'rare': 1 times have no row at all in the table: 2001"):
        rare = sda.fit_each(
            "cancer", "cases ~ 1", REGIONS[["id", "geometry"]], table, "id", "year", absent="zero", spatial=False
        )["rare"]
    assert rare.predict()["observed"].sel(time=2001).max() == 0


def test_optimisers_that_are_short_of_memory_spread_to_workers_that_join_later(monkeypatch):
    places = []

    def attempts(client, label, call, items, at_once):
        places.append(at_once())
        monkeypatch.setattr(side_by_side, "threads_of", lambda runner: 12)
        places.append(at_once())
        yield from attempts_on_cluster(client, label, call, items, at_once)

    monkeypatch.setattr(side_by_side, "most_at_once", lambda runner, memory: 1)
    monkeypatch.setattr(side_by_side, "attempts_on_cluster", attempts)
    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None, protocol="inproc"):
        each(spatial=False)
    assert places == [1, 6]


def test_a_dimension_or_a_column_of_the_polygons_serves_too(alone):
    dataset = TABLE.set_index(["cancer", "id"]).to_xarray()
    for fits in (each(dataset), each(None, REGIONS.merge(TABLE, on="id"))):
        assert set(fits) == set(CANCERS)
        for cancer, fit in fits.items():
            assert_equal(fit, alone[cancer])


def test_a_value_need_not_have_all_that_where_lists(alone):
    others = TABLE.assign(sex="unknown", cases=1)
    table = pd.concat([TABLE.assign(sex=np.repeat(["F", "M", None], 25)), others])
    fits = each({"path": table, "where": {"sex": ["F", "M", ""]}})
    assert not fits.failed
    for cancer, fit in fits.items():
        assert_equal(fit, alone[cancer])


def test_where_chooses_the_values_and_times_and_strata_are_kept(tmp_path):
    parts = [panel(REGIONS, (1, 2), seed).assign(cancer=seed // 2, sex="FM"[seed % 2]) for seed in range(6)]
    table = pd.concat(parts).merge(REGIONS[["id", "pop"]])
    table["pop"] += table["sex"] == "F"
    table.to_csv(tmp_path / "t.csv", index=False)
    options = {"regions": REGIONS.drop(columns="pop"), "time": "year", "strata": "sex", "family": "negative_binomial"}
    fits = each({"path": tmp_path / "t.csv", "where": {"cancer": [0, 2]}}, **options)
    assert list(fits) == [0, 2]
    assert_equal(fits[2], sda.fit(FORMULA, table=table[table["cancer"] == 2], id="id", control=QUICK, **options))


@pytest.mark.parametrize("layers", [{"rasters": {"z": raster_study(5)[1]}}, {"covariates": {"z": monitors(5, 30)}}])
def test_optimisers_on_a_cluster_make_their_own_passes(layers):
    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None, protocol="inproc"):
        fits = each(formula=WITH_Z, **layers)
    assert_equal(fits["lung"], sda.fit(WITH_Z, REGIONS, TABLE[50:], id="id", control=QUICK, **layers))


def test_the_driver_optimises_if_a_task_has_no_room(alone, monkeypatch):
    monkeypatch.setattr(side_by_side, "optimiser_memory", lambda plan: 1e18)
    monkeypatch.setattr(side_by_side, "attempts_on_cluster", None)
    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None, protocol="inproc"):
        assert_equal(each()["lung"], alone["lung"])


def test_fits_with_tasks_of_their_own_take_turns_on_threads_if_memory_is_short(monkeypatch):
    monkeypatch.setattr(side_by_side, "most_at_once", lambda runner, memory: 1)
    monkeypatch.setattr(side_by_side, "attempts_on_threads", None)
    assert list(each(formula=WITH_Z, rasters={"z": raster_study(5)[1]}, spatial=False)) == CANCERS


def test_values_with_the_same_counts_share_a_checkpoint_safely(alone, tmp_path):
    table = pd.concat(TABLE[25:50].assign(cancer=number) for number in range(4))
    fits = each(table, store=always_saving(tmp_path / "s.zarr"), control=replace(QUICK, threads=3))
    assert not fits.failed
    for fit in fits.values():
        pd.testing.assert_frame_equal(fit.params, alone["Lung"].params, check_exact=True)


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ("cancre", {}, "Did you mean 'cancer'"),
        ("id", {}, "cannot be id= too"),
        (["cancer"], {}, "Name one column"),
        ("x", {}, "Give it to the table too"),
        ("cancer", {"kappa": -1}, "kappa must be"),
        ("cancer", {"name": "../up"}, "A fit's name"),
    ],
)
def test_what_is_wrong_for_every_value_is_refused(column, options, message, tmp_path):
    with pytest.raises(sda.InputError, match=message):
        sda.fit_each(column, FORMULA, REGIONS, TABLE, id="id", store=tmp_path / "s.zarr", **options)
    assert not (tmp_path / "s.zarr").exists()


def test_names_are_valid_and_distinct_even_where_case_is_ignored():
    values = ["Lung", "lung", "LUNG", "a/b", "a b", "a-b", "../..", "肺", "胃", "con", "x" * 300, "x" * 301, 1, 1.5, -1]
    names = [check_name(fit_name("Cause of death " * 9, value)) for value in values]
    labels = file_labels(values)
    for texts in (names, labels):
        assert len({text.casefold() for text in texts}) == len(values)
    assert not set("".join(labels)) & set("/\\. ")
    assert file_labels(["Lung", "Lip/oral cavity"]) == ["Lung", "Lip-oral-cavity"]


def test_a_killed_worker_loses_nothing_and_a_task_that_kills_every_worker_stops_no_other(tmp_path):
    def task(item):
        mark = tmp_path / item
        if item == "always" or (item == "once" and not mark.exists()):
            mark.touch()
            os._exit(1)
        return item

    settings = {"allowed_failures": 1}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None, scheduler_kwargs=settings) as cluster,
        Client(cluster) as client,
    ):
        found = dict(attempts_on_cluster(client, "test", Call(task, ()), ["once", "always", "never"], lambda: 1))
    assert [found[0], type(found[1]), found[2]] == ["once", ClusterError, "never"]


@pytest.mark.parametrize(
    "run",
    [
        lambda call: attempts_on_threads(2, call, [0, 1]),
        lambda call: on_threads(2, "folds", call, [0, 1], lambda: None, stream=False),
    ],
)
def test_an_interrupt_stops_the_tasks_on_threads(run):
    started = threading.Event()
    stopped = []

    def task(item):
        if item == 0:
            started.wait(10)
            raise KeyboardInterrupt
        started.set()
        with pytest.raises(KeyboardInterrupt):
            for _ in range(1000):
                threading.Event().wait(0.01)
                stop_if_abandoned()
        stopped.append(item)

    with pytest.raises(KeyboardInterrupt):
        list(run(Call(task, ())))
    assert stopped == [1]
