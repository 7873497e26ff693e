"""What a fit was made from."""

from typing import Any

from sdalgcp_dask.results.fit_data import FitData


def provenance(fit: FitData) -> dict[str, Any]:
    names = ("fingerprint", "control", "versions", "seconds", "tasks_run")
    return {name: fit.facts[name] for name in names}
