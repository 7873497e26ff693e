"""Reading a stored fit, whatever its format. No other module knows what an earlier one lacked.

A fit of format 1 is brought to today's in memory, each time that it is read. What is stored stays as it was, so this
works in a read-only store, and neither a kill nor a rival run can spoil it.
"""

from typing import Any

import numpy as np

from sdalgcp_dask.errors import without_credentials
from sdalgcp_dask.fitting.stored.descriptions import restore
from sdalgcp_dask.posterior.estimate import Estimate
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.spec.components import NU, PHI
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.store import Store
from sdalgcp_dask.store.zarr_groups import FORMAT

# What a fit of format 1 means by each fact that it may lack.
_FACTS: dict[str, Any] = {
    "method": 1,
    "inputs": [],
    "variables": [],
    "reading": {"id": None, "time": [], "keys": {}, "suffix": None, "steady": []},
    "loglik_se": 0.0,
    "probe_errors": None,
    "intercept_excess": 0.0,
}
_RENAMED = {"Study": {"options": "spec", "data": "stage"}, "Estimate": {"posterior": "stage"}}
# The same for the fields of each class in ``descriptions``. A function takes the value from the other fields.
_FIELDS: dict[str, dict[str, Any]] = {
    "Options": {
        "persistent": False,
        "family": "poisson",
        "trials": None,
        "strata": [],
        "priors": None,
        "lift": lambda own: own["tilt_spatial"],
        "region_effects": False,
        "outcomes": None,
        "vary_by": None,
    },
    "Estimate": {"flattening": {"$class": "Flattening", "factor": 1.0, "level": [0.0]}, "joint": None},
    "Study": {"outcome": None, "place": 0, "partners": [], "levels_of": None},
    "Design": {"penalties": [], "region_effect": None, "slopes": [], "large_groups": [], "sloped_groups": []},
    "Space": {"centre_y": None},
    "Layout": {"thins_far_pairs": False},
    "Layer": {"step": None, "per_area": None, "fill": None},
    "Cube": {"fill": None},
    "Timing": {"dated": None, "steps_dated": None},
    "Sources": {"cubes": {}, "kriged_steps": {}, "people": None},
    "Covariates": {"kriged_steps": {}},
    "Terms": {"changes": {}},
}


def read_fit(store: Store, name: str) -> Record | None:
    """The fit in today's format, if the store has one of that name."""
    stored = store.read_fit(name)
    if stored is None or stored.attrs.get("format") == FORMAT:
        return stored
    facts = todays_facts(stored.attrs)
    estimate: Estimate = restore(facts["estimate"], store)
    if len(estimate.study.design.varying):
        facts["warnings"] = list(dict.fromkeys([*facts["warnings"], *estimate.inner_effects().warnings]))
    if (priors := facts["estimate"]["study"]["spec"]["priors"]) is not None:
        priors |= _unstated_priors(estimate.study, priors)
    return Record(stored.arrays, facts, stored.dims)


def _unstated_priors(study: Study, priors: dict[str, Any]) -> dict[str, float]:
    """The ranges that a fit of format 1 took for unlikely, where its user named none."""
    found = {}
    if PHI in study.parameter_names and study.spec.phi is None:
        found[PHI] = study.scales.side / 2
    if NU in study.parameter_names:
        found[NU] = float(np.median(np.diff(study.time.positions))) / 2
    return {name: priors[name] or value for name, value in found.items()}


def todays_facts(facts: dict[str, Any]) -> dict[str, Any]:
    """The part of the migration that needs no array."""
    if facts.get("format") == FORMAT:
        return facts
    estimate = _with_fields(facts["estimate"])
    settings = {"max_iterations": facts["control"]["max_iterations"], "neighbours": facts["neighbours"]}
    settings["engine"] = "dense" if facts["neighbours"] is None else "sparse"
    settings["points_per_region"] = estimate["study"]["points_per_region"]
    warnings = list(map(without_credentials, facts["warnings"]))
    return _FACTS | facts | {"format": FORMAT, "estimate": estimate, "settings": settings, "warnings": warnings}


def _with_fields(described: Any) -> Any:
    if isinstance(described, list):
        return [_with_fields(item) for item in described]
    if not isinstance(described, dict):
        return described
    added = _FIELDS.get(described.get("$class", ""), {})
    renamed = _RENAMED.get(described.get("$class", ""), {})
    own = {renamed.get(name, name): _with_fields(value) for name, value in described.items()}
    if own.get("$class") == "Options":
        own["$class"] = "ModelSpec"
    return {name: value(own) if callable(value) else value for name, value in added.items()} | own
