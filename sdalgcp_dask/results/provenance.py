"""What a fit was made from."""

from copy import deepcopy
from typing import Any

from sdalgcp_dask.results.fit_data import FitData


def provenance(fit: FitData) -> dict[str, Any]:
    names = ("fingerprint", "method", "settings", "control", "versions", "seconds", "tasks_run", "inputs")
    return deepcopy({name: fit.facts[name] for name in names})
