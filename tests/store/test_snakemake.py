"""The Snakemake example runs, and does nothing the second time."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sdalgcp_dask as sda

SNAKEFILE = Path(__file__).parents[2] / "workflows" / "snakemake" / "Snakefile"


def test_the_example_gives_the_fits_risks(tmp_path):
    pytest.importorskip("snakemake")
    sda.simulate(30).regions.to_parquet(tmp_path / "regions.parquet")
    command = [sys.executable, "-m", "snakemake", "--cores", "1", "--snakefile", SNAKEFILE, "--directory", tmp_path]
    programs = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": programs, "XDG_CACHE_HOME": str(tmp_path / "cache")}
    subprocess.run(command, env=environment, check=True)
    fit = sda.open_fit(tmp_path / "study.zarr")
    table = pd.read_csv(tmp_path / "risks.csv", dtype={"fingerprint": str})
    np.testing.assert_allclose(table["relative_risk"], fit.predict()["relative_risk"])
    assert set(table["fingerprint"]) == {fit.provenance["fingerprint"]}
    again = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
    assert "Nothing to be done" in again.stdout + again.stderr
