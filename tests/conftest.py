import os
from contextlib import ExitStack
from pathlib import Path

import pytest

from sdalgcp_dask.core.tuning import tuned

os.environ["PROJ_NETWORK"] = "OFF"
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def tune():
    """Changes thresholds until the test ends."""
    with ExitStack() as stack:
        yield lambda **changes: stack.enter_context(tuned(**changes))


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    folder = os.environ.get("SDALGCP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SDALGCP_DATA does not name the folder of public data sets")
    return Path(folder).resolve()
