"""Messages reach the logger and the screen once each, and a command leaves the process as it was."""

import logging
import signal
import sys
import warnings

import numba
import pytest
from studies import lattice

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.cli.workflow import read_workflow
from sdalgcp_dask.execution.progress import Progress
from sdalgcp_dask.families import count_kernels

MODEL = '[model]\nformula = "cases ~ 1"\nregions = "Zürich.gpkg"\n'


def test_a_quiet_fit_still_logs(caplog, capsys):
    with caplog.at_level(logging.INFO, "sdalgcp_dask"):
        sda.fit("cases ~ x + offset(log(pop))", lattice(), control=sda.Control(points_per_region=4, progress=False))
    assert any(message.startswith("optimiser step 1") for message in caplog.messages)
    assert capsys.readouterr().err == ""


def test_a_fit_says_once_that_it_compiles_and_only_if_it_does(caplog, capsys, monkeypatch):
    for name in ("integrate", "lay_grid"):
        monkeypatch.setattr(count_kernels, name, numba.njit(getattr(count_kernels, name).py_func))
    for lines in (1, 0):
        caplog.clear()
        with caplog.at_level(logging.INFO, "sdalgcp_dask"):
            sda.fit("cases ~ x + offset(log(pop))", lattice(), spatial=False, nugget=True, priors=False)
        assert sum(message.startswith("Compiling") for message in caplog.messages) == lines
    assert capsys.readouterr() == ("", "")


def test_the_last_step_shows_the_parameters_as_the_results_name_them(caplog):
    with caplog.at_level(logging.INFO, "sdalgcp_dask"):
        fit = sda.fit("cases ~ x + offset(log(pop))", lattice(), spatial=False, family="negative_binomial")
    last = [message for message in caplog.messages if message.startswith("optimiser step")][-1]
    assert f"theta {fit.params.loc['theta', 'estimate']:.4g}," in last


@pytest.mark.parametrize("level", [logging.INFO, logging.WARNING])
def test_a_message_is_shown_once_whatever_the_logging(level, caplog, capsys, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [logging.StreamHandler(sys.stderr)])
    with caplog.at_level(level):
        Progress(True).log("100% done")
    assert capsys.readouterr().err.count("100% done") == 1


def test_a_command_leaves_the_process_as_it_was(monkeypatch, tmp_path):
    def state():
        logger = logging.getLogger("sdalgcp_dask")
        return signal.getsignal(signal.SIGTERM), sys.stdout.errors, warnings.showwarning, logger.level, logger.handlers

    before = state()
    monkeypatch.setattr(sys, "argv", ["sdalgcp", "status", str(tmp_path / "none.zarr")])
    assert main() == 2
    assert state() == before


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"])
def test_a_workflow_is_read_as_editors_save_it(encoding, tmp_path):
    (tmp_path / "w.toml").write_bytes(MODEL.replace("\n", "\r\n").encode(encoding))
    assert read_workflow(tmp_path / "w.toml").models[0].arguments["regions"] == str(tmp_path / "Zürich.gpkg")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('table = "~nosuchuser/r.parquet"', "home folder"),
        ('table = "a\\u0000b.csv"', "NUL"),
        ('table = "BIG.csv"', "too long"),
        ("kappa = BIG", "kappa is too large"),
        ("phi = [1, -BIG]", "phi is too large"),
        ("phi = BIG.5", "phi must be a positive, finite number"),
        ("phi = " + "BIG" * 20, "too large"),
        ("[output]\nthresholds = [BIG]", "thresholds is too large"),
        ('[cluster]\nmemory = "BIG GB"', "memory in"),
        ('[cluster]\ndashboard = ":BIG"', "dashboard in"),
    ],
)
def test_a_workflow_with_an_impossible_value_is_refused(line, cause, tmp_path, capsys):
    (tmp_path / "w.toml").write_text(MODEL + line.replace("BIG", "9" * 400), encoding="utf-8")
    assert main(["plan", str(tmp_path / "w.toml")]) == 2
    assert cause in capsys.readouterr().err
