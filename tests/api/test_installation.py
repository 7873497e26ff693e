"""The package as a user gets it: built as a wheel, read by mypy, and run where nothing is writable."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

import sdalgcp_dask as sda

ROOT = Path(__file__).parents[2]
USER_SCRIPT = """import sdalgcp_dask as sda

simulation = sda.simulate(50)
formula: str = simulation.formula
loglik: float = sda.fit(formula, "regions.gpkg", control=sda.Control(draws=100), store="study.zarr").loglik
sda.simulate("fifty")
sda.fit(formula, "regions.gpkg", nuget=True)
sda.simulat(50)
marks = {"*": (1, 4), ":": "missing"}
sda.fit(formula, "regions.gpkg", suppressed=marks, time=["year", "month"])
sda.fit(formula, "regions.gpkg", suppressed={"*": (1, 4), -1: "missing"})
"""
READ_ONLY_SCRIPT = """import os, numba, numpy as np, sdalgcp_dask as sda
assert sda.__file__.startswith(os.environ["PYTHONPATH"])
for folder in (os.path.dirname(sda.__file__), os.environ["HOME"]):
    try:
        os.mkdir(os.path.join(folder, "probe"))
    except PermissionError:
        continue
    raise SystemExit(f"{folder} is writable")
from sdalgcp_dask.covariates.log_sum_exp import log_sum_exp
assert np.isclose(log_sum_exp(np.zeros(1), [0, 2], np.ones(2), np.ones((1, 2))).value, np.log(2))
# That kernel was compiled with no cache. The others have the same decorator, and are sooner run as Python.
numba.config.DISABLE_JIT = True
print(sda.fit(**sda.simulate(12).arguments, spatial=False).loglik)
"""


@pytest.fixture
def installed(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    return tmp_path / "site"


def test_the_wheel_ships_every_file_of_the_package(installed):
    def files(root):
        found = (path for path in (root / "sdalgcp_dask").rglob("*") if path.is_file())
        return {path.relative_to(root).as_posix() for path in found if "__pycache__" not in path.parts}

    assert files(installed) == files(ROOT)
    assert {f"sdalgcp_dask/{name}" for name in ("__init__.pyi", "py.typed", "outputs/report/report.html")} <= files(
        installed
    )


def test_mypy_accepts_right_calls_and_rejects_wrong_ones(installed, tmp_path):
    (tmp_path / "user.py").write_text(USER_SCRIPT)
    # Leaving out the other packages' types makes the run several times quicker.
    flags = ["--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent", "--no-error-summary"]
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", *flags, "user.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(installed)},
        capture_output=True,
        text=True,
    )
    errors = [(line.split(":")[1], line.split()[-1]) for line in checked.stdout.splitlines() if ": error:" in line]
    assert errors == [("6", "[arg-type]"), ("7", "[call-arg]"), ("8", "[attr-defined]")], checked.stdout


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_fit_runs_on_a_read_only_install_with_no_writable_home(installed, tmp_path):
    command = [sys.executable, "-c", READ_ONLY_SCRIPT]
    if os.geteuid() == 0:
        if not shutil.which("setpriv"):
            pytest.skip("permissions bind root only once setpriv has dropped a capability")
        command = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override", *command]
    home = tmp_path / "home"
    home.mkdir()
    folders = [home, installed, *(path for path in installed.rglob("*") if path.is_dir())]
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "XDG_", "MPL"))}
    # Unoptimised kernels compile sooner.
    environment = kept | {"HOME": str(home), "PYTHONPATH": str(installed), "NUMBA_OPT": "0"}
    try:
        for folder in folders:
            folder.chmod(0o555)
        ran = subprocess.run(command, cwd=home, env=environment, capture_output=True, text=True)
    finally:
        for folder in folders:
            folder.chmod(0o755)
    assert ran.returncode == 0, ran.stderr
    here = sda.fit(**sda.simulate(12).arguments, spatial=False)
    assert float(ran.stdout) == pytest.approx(here.loglik)


def test_every_kernel_has_the_decorator_that_needs_no_cache():
    sources = (ROOT / "sdalgcp_dask").rglob("*.py")
    compiles = re.compile(r"\b(n?jit|(gu)?vectorize|cfunc)\b")
    assert [path.name for path in sources if compiles.search(path.read_text())] == ["arrays.py"]
