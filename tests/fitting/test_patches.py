"""The routes of a large map, taken on small ones by lowering their thresholds."""

import os
import pickle

import numpy as np
import pytest
import xarray as xr
from distributed import Client
from joint_studies import AGES, long_table, squares
from studies import PUBLISHED

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.execution.closed_http import PRIVATE_HTTP
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.fitting.stored.record import stored_summaries
from sdalgcp_dask.inference.estimation import with_height_from
from sdalgcp_dask.inference.likelihood import Evaluation
from sdalgcp_dask.inference.priors import Hyperprior
from sdalgcp_dask.stages import capacity

pytestmark = pytest.mark.filterwarnings("ignore::sdalgcp_dask.FitWarning")
LIGHT = {"points_per_region": 4, "neighbours": 12}


def use_patches(tune, regions):
    tune(sites_in_patch=1, regions_in_patch=regions, regions_in_pilot=regions, least_information=10)


@pytest.fixture(autouse=True)
def no_patch_fails(monkeypatch):
    """Or the search would fall back on the whole map, and agree with it."""
    messages = []
    monkeypatch.setattr(Runner, "log", lambda self, message: messages.append(message))
    yield
    assert not [message for message in messages if "cannot be fitted" in message]


def evaluations(fit):
    return fit._data.record.attrs["evaluations"]


def assert_agree(found, whole, in_errors, share):
    assert found.converged
    moves = (found.params["estimate"] - whole.params["estimate"]) / whole.params["se"]
    assert moves.abs().max() < in_errors
    np.testing.assert_allclose(found.params["se"], whole.params["se"], rtol=share)


@pytest.fixture(scope="module")
def country():
    return sda.simulate(3000, phi=3000, seed=1).arguments | PUBLISHED | {"control": sda.Control(**LIGHT)}


@pytest.fixture(scope="module")
def whole(country):
    return sda.fit(**country)


def test_patches_give_the_whole_maps_estimates_and_errors_in_few_evaluations(country, whole, tune):
    use_patches(tune, 500)
    found = sda.fit(**country)
    assert found.provenance["tasks_run"]["patches"] >= 6
    assert evaluations(found) <= evaluations(whole) / 2
    assert_agree(found, whole, 1e-3, 0.05)
    assert found.loglik == pytest.approx(whole.loglik, abs=1e-4)


def test_patches_serve_the_default_model(country, tune):
    arguments = {name: value for name, value in country.items() if name not in PUBLISHED}
    # Each search stops within 0.03 standard errors of the mode.
    assert_patches_serve(arguments, tune, 500, in_errors=0.06)


def test_patches_that_cannot_vouch_for_the_curvature_leave_it_to_the_driver(tune):
    arguments = sda.simulate(900, phi=40_000, seed=3).arguments | PUBLISHED | {"control": sda.Control(**LIGHT)}
    whole = sda.fit(**arguments)
    use_patches(tune, 100)
    assert_agree(sda.fit(**arguments), whole, 1e-3, 1e-3)


@pytest.mark.parametrize("options", [{"family": "negative_binomial"}, {"nugget": True, "phi": 3000.0}])
def test_patches_cope_with_a_blank_part_of_the_map_and_a_local_level(options, tune):
    simulation = sda.simulate(900, phi=3000, seed=2)
    x, y = simulation.regions.centroid.get_coordinates().rank(pct=True).to_numpy().T
    regions = simulation.regions.assign(side=np.where(x > 0.8, "east", "rest"))
    regions["cases"] = regions["cases"].mask((x < 0.6) & (y < 0.6))
    arguments = simulation.arguments | PUBLISHED | options | {"regions": regions, "control": sda.Control(**LIGHT)}
    arguments["formula"] = "cases ~ x1 + side + offset(log(pop))"
    whole = sda.fit(**arguments)
    use_patches(tune, 100)
    found = sda.fit(**arguments)
    assert found.provenance["tasks_run"]["patches"] >= 6
    assert found.loglik == pytest.approx(whole.loglik, abs=1e-4)
    np.testing.assert_allclose(found.predict()["rate"], whole.predict()["rate"], rtol=1e-3)


def test_work_that_moves_into_tasks_keeps_every_digit(country, whole, tune, tmp_path):
    tune(largest_table=0, regions_in_task=700, most_in_point_table=0, summarised_sites=1300)
    found = sda.fit(**country, store=tmp_path / "fit.zarr")
    assert {"regressions", "neighbours", "footprints", "summaries"} <= found.provenance["tasks_run"].keys()
    assert found.params.equals(whole.params)
    assert found.predict().equals(whole.predict())
    assert os.listdir(tmp_path / "fit.zarr/stages/lent") == ["zarr.json"]


def test_a_long_series_is_the_same_with_its_patches_and_probes_on_workers(tune, tmp_path):
    simulation = sda.simulate(300, times=24, phi=2000, kappa_t=1.5, seed=4)
    arguments = simulation.arguments | PUBLISHED | {"control": sda.Control(points_per_region=4, neighbours=8)}
    arguments["persistent"] = True
    whole = sda.fit(**arguments)
    use_patches(tune, 50)
    tune(probed_in_tasks=0)
    on_threads = sda.fit(**arguments)
    assert evaluations(on_threads) < evaluations(whole)
    assert_agree(on_threads, whole, 0.15, 0.1)
    options = {"processes": False, "n_workers": 2, "threads_per_worker": 1, "protocol": "inproc"}
    with Client(**options, dashboard_address=PRIVATE_HTTP) as client:
        on_workers = sda.fit(**arguments, client=client, store=tmp_path / "fit.zarr")
    assert on_workers.provenance["tasks_run"]["probes"] >= 64
    assert on_workers.params.equals(on_threads.params)
    assert on_workers.loglik == on_threads.loglik
    assert on_workers.predict().equals(on_threads.predict())


@pytest.mark.parametrize("priors", [False, True])
def test_a_task_of_summaries_carries_its_rows_and_reads_no_store(priors, tune):
    fit = sda.fit(**sda.simulate(60, times=3).arguments, priors=priors, family="negative_binomial")
    runner, estimate = fit._data.runner, fit._data.estimate
    tune(summarised_sites=50, summaries_at_once=3)
    for name, values in stored_summaries(runner, estimate).items():
        np.testing.assert_allclose(values, fit._data.record[name], rtol=1e-12)
    assert runner.computed["summaries"] == 8
    densities = estimate.site_densities(adjusted=False)
    task = pickle.dumps(densities.at(slice(16)))
    assert b"Store" not in task
    assert len(task) < len(pickle.dumps(densities.at(slice(None)))) / 2


@pytest.mark.parametrize("simulated", [{"strata": 3}, {"raster_beta": 0.8}])
def test_patches_serve_strata_and_rasters(simulated, tune):
    arguments = sda.simulate(1200, phi=3000, seed=5, **simulated).arguments | PUBLISHED
    assert_patches_serve(arguments | {"control": sda.Control(points_per_region=4, neighbours=8)}, tune, 200)


def test_patches_serve_smooth_terms_and_groups(country, tune):
    rng = np.random.default_rng(0)
    regions = country["regions"].assign(x2=rng.random(3000), kind=rng.integers(0, 8, 3000))
    regions["pop"] *= np.exp(0.3 * np.sin(6 * regions["x2"]) + 0.2 * rng.normal(size=8)[regions["kind"]])
    formula = country["formula"] + " + smooth(x2) + (1 | kind)"
    assert_patches_serve(country | {"regions": regions, "formula": formula}, tune, 500)


def test_patches_serve_a_stratified_series_against_a_cube(tune):
    simulation = sda.simulate(900, times=3, strata=2, raster_beta=0.5, phi=3000, seed=6)
    arguments = simulation.arguments | PUBLISHED | {"control": sda.Control(points_per_region=4, neighbours=8)}
    steps = np.unique(simulation.table[arguments["time"]])
    cube = arguments["rasters"]["z"] * xr.DataArray([1.0, 0.8, 1.2], {"time": steps})
    assert_patches_serve(arguments | {"rasters": {"z": cube}}, tune, 150)


@pytest.mark.parametrize("room", [0, 2])
def test_patches_with_little_memory_give_the_same_digits(room, country, tune, monkeypatch):
    use_patches(tune, 500)
    at_once = sda.fit(**country)
    monkeypatch.setattr(capacity, "most_at_once", lambda runner, memory: room)
    found = sda.fit(**country)
    assert ("patches" in found.provenance["tasks_run"]) == bool(room)
    assert found.params.equals(at_once.params)


def test_a_stopped_run_keeps_its_pilots_and_patches(country, tune, monkeypatch, tmp_path):
    def stop(self, message):
        if message.startswith("optimiser step"):
            raise KeyboardInterrupt

    use_patches(tune, 500)
    straight = sda.fit(**country)
    with monkeypatch.context() as patched:
        patched.setattr(Runner, "log", stop)
        with pytest.raises(KeyboardInterrupt):
            sda.fit(**country, store=tmp_path / "fit.zarr")
    resumed = sda.fit(**country, store=tmp_path / "fit.zarr")
    assert not {"pilots", "patches"} & resumed.provenance["tasks_run"].keys()
    assert resumed.params.equals(straight.params)
    other = sda.fit(**country | {"nugget": True}, store=tmp_path / "fit.zarr", name="other")
    assert other.provenance["tasks_run"]["patches"] >= 6


def test_plan_gives_the_memory_with_which_workers_share_the_search(tune, tmp_path, capsys):
    sda.simulate(900).regions.to_parquet(tmp_path / "regions.parquet")
    workflow = tmp_path / "w.toml"
    workflow.write_text('[model]\nformula = "cases ~ x1"\nregions = "regions.parquet"\n[control]\nneighbours = 8')
    for regions in (500, 100):
        use_patches(tune, regions)
        assert main(["plan", str(workflow)]) == 0
        assert ("to share its search" in capsys.readouterr().out) == (regions == 100)


def test_gradients_carry_a_likelihood_over_a_large_change_in_a_small_variance():
    prior = Hyperprior(np.full(2, 0.5), np.full(2, 3.0))

    def evaluation(variances, error):
        total = sum(variances)
        slope = 5000 * (1 / total**2 - 1 / total)
        loglik = -5000 * (np.log(total) + 1 / total) + error
        gradient = slope * np.array(variances)
        return Evaluation(np.log(variances), 0, loglik, 0, 0, gradient, np.eye(2), *np.zeros((3, 0))).with_prior(prior)

    carried = with_height_from(evaluation([1.01, 0.01], 0), evaluation([1.0, 1e-5], 7), prior)
    assert carried.loglik == pytest.approx(evaluation([1.0, 1e-5], 0).loglik, abs=0.02)


def assert_patches_serve(arguments, tune, regions, in_errors=0.01, share=0.05):
    whole = sda.fit(**arguments)
    use_patches(tune, regions)
    found = sda.fit(**arguments)
    assert found.provenance["tasks_run"]["patches"] >= 6
    assert evaluations(found) < evaluations(whole)
    assert_agree(found, whole, in_errors, share)


def test_patches_vouch_for_the_curvature_beside_a_variance_near_zero(country, tune):
    arguments = {name: value for name, value in country.items() if name not in PUBLISHED}
    arguments["control"] = sda.Control(points_per_region=16, neighbours=12)
    tune(vague_sd=np.inf)
    whole = sda.fit(**arguments)
    assert whole.params.loc["tau2", "se"] > whole.params.loc["tau2", "estimate"] / 2
    use_patches(tune, 500)
    found = sda.fit(**arguments)
    # Differences would take one more for each parameter.
    assert evaluations(found) <= 4
    assert_agree(found, whole, 0.06, 0.1)


YEARS = {"years": range(2001, 2005)}
BY_AGE = YEARS | {"ages": list(AGES)[:3]}, {"strata": "age", "vary_by": "age", "time": "year", "persistent": False}
OVER_TIME = YEARS | {"diseases": "abc"}, {"outcomes": "disease", "time": "year", "persistent": False}


def joint_arguments(side, terms, keys, options):
    regions = squares(side)
    table = long_table(regions, 5, slope=0.1, **keys)
    control = sda.Control(engine="sparse", neighbours=10, points_per_region=4)
    given = {"regions": regions, "table": table, "id": "id", "control": control}
    return {"formula": f"cases ~ {terms} + offset(log(pop))", **given, **options}


@pytest.mark.parametrize(("terms", "given"), [("varying(x)", BY_AGE), ("x", OVER_TIME)])
def test_a_modal_model_that_starts_from_pilots_ends_at_the_same_fit(terms, given, tune):
    arguments = joint_arguments(10, terms, *given)
    tune(most_block_work=0)
    whole = sda.fit(**arguments)
    tune(cells_for_a_pilot=0, sites_in_patch=1, regions_in_pilot=25)
    found = sda.fit(**arguments)
    assert found.provenance["tasks_run"]["pilots"] == 2
    assert_agree(found, whole, 0.1, 0.1)


@pytest.mark.parametrize(
    ("terms", "keys", "options"),
    [
        ("x", {"diseases": "ab"}, {"outcomes": "disease", "family": "negative_binomial", "nugget": False}),
        ("x", {"diseases": "ab", "ages": list(AGES)[:2]}, {"outcomes": "disease", "strata": "age"}),
        ("x", {"ages": list(AGES)[:3]}, {"strata": "age", "vary_by": "age"}),
        ("varying(x)", {}, {}),
        ("smooth(x, k=5)", {"diseases": "ab"}, {"outcomes": "disease"}),
    ],
)
def test_patches_serve_joint_models(terms, keys, options, tune):
    arguments = joint_arguments(30, terms, keys, options)
    assert_patches_serve(arguments, tune, 150, in_errors=0.1, share=0.1)


def test_a_joint_models_regressions_keep_every_digit_in_tasks(tune):
    arguments = joint_arguments(12, "x", {"diseases": "ab"}, {"outcomes": "disease"})
    whole = sda.fit(**arguments)
    tune(largest_table=0, regions_in_task=50)
    found = sda.fit(**arguments)
    assert "regressions" in found.provenance["tasks_run"]
    assert found.params.equals(whole.params)
