"""A series that gains a time starts from the fit that it replaces, and ends where a fit from nothing does."""

import numpy as np
import pytest

import sdalgcp_dask as sda

STUDY = sda.simulate(16, times=range(12), nu=2, seed=1)


def fit_to(last, store=None, formula=STUDY.formula, **options):
    table = STUDY.table[STUDY.table["time"] <= last]
    control = sda.Control(points_per_region=4)
    shared = {"id": "id", "time": "time", "persistent": False, "control": control, "overwrite": True}
    return sda.fit(formula, STUDY.regions, table, store=store, **shared, **options)


@pytest.mark.parametrize(("priors", "errors"), [(False, 1e-3), (None, 0.06)])
def test_an_update_gives_the_same_fit_in_fewer_steps(priors, errors, tmp_path):
    earlier = fit_to(10, tmp_path / "s.zarr", priors=priors)
    updated, afresh = fit_to(11, tmp_path / "s.zarr", priors=priors), fit_to(11, priors=priors)
    assert updated._data.facts["started_from"] == earlier.provenance["fingerprint"]
    assert updated.provenance["fingerprint"] == afresh.provenance["fingerprint"]
    assert updated._data.facts["evaluations"] < afresh._data.facts["evaluations"]
    assert (abs(updated.params["estimate"] - afresh.params["estimate"]) / afresh.params["se"]).max() < errors
    np.testing.assert_allclose(updated.predict()["rate"], afresh.predict()["rate"], rtol=errors / 10)


def test_only_a_longer_series_of_the_same_model_is_an_update(tmp_path):
    fit_to(10, tmp_path / "s.zarr", spatial=False)
    for last, formula in ((9, STUDY.formula), (11, "cases ~ offset(log(pop))")):
        assert fit_to(last, tmp_path / "s.zarr", formula, spatial=False)._data.facts["started_from"] is None
