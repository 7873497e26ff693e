"""What a fit was made from."""

from copy import deepcopy
from typing import Any

from sdalgcp_dask.results.fit_data import FitData


def provenance(fit: FitData) -> dict[str, Any]:
    """``inputs`` is empty for a fit that was stored without them."""
    names = ("fingerprint", "control", "versions", "seconds", "tasks_run")
    return deepcopy({name: fit.facts[name] for name in names} | {"inputs": fit.facts.get("inputs", [])})
