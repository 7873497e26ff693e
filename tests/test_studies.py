"""The studies lean on the package's insides, so one that breaks should fail here and not after an hour's run."""

import importlib
from pathlib import Path

import pytest
from studies import PUBLISHED

import sdalgcp_dask as sda

WORKFLOWS = Path(__file__).parents[1] / "workflows"


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(WORKFLOWS / "studies")
    return importlib.import_module


def test_the_yardstick_of_long_series_agrees_with_the_dense_engine(study):
    arguments = sda.simulate(25, times=6, phi=4000, seed=3).arguments
    found = study("long_series").against_smoother(
        sda.fit(**arguments, **PUBLISHED, control=sda.Control(engine="dense"))
    )
    # Its sweeps stop at 0.02 standard errors.
    assert float(found["estimates"].removesuffix(" SE")) <= 0.02
    assert float(found["their SDs"].removesuffix("%")) < 1


@pytest.mark.parametrize("model", ["field", "strata", "binomial"])
def test_a_data_set_of_the_calibration_study_has_most_of_its_risks_covered(study, model, tmp_path):
    calibration = study("calibration")
    (row,) = calibration.one_data_set(0, calibration.Case(model, 100, 20, "short"), {}, str(tmp_path))
    assert row["converged"]
    assert row["risks"] > 0.85
