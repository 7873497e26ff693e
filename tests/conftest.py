import os
import shutil
from pathlib import Path

import pytest

os.environ["PROJ_NETWORK"] = "OFF"
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    folder = os.environ.get("SDALGCP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SDALGCP_DATA does not name the folder of public data sets")
    return Path(folder).resolve()


@pytest.fixture
def released(tmp_path):
    """A store as the first release wrote it."""
    shutil.unpack_archive(Path(__file__).parent / "stores" / "format_1_calls.tar.gz", tmp_path, filter="data")
    return tmp_path / "format_1.zarr"
