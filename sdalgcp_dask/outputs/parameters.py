"""Plain names for a model's parameters."""

import re

from sdalgcp_dask.outputs.words import Labelling, labelled

_NAMES = {
    "Intercept": "baseline",
    "sigma2": "variance of the smooth map",
    "phi": "range in space",
    "nu": "range in time",
    "tau2": "variance of each count's own noise",
    "sigma2_persistent": "variance of the lasting map",
    "tau2_persistent": "variance of areas' lasting effects",
    "theta": "closeness to Poisson counts",
}


def plain_name(label: str, labels: Labelling = None) -> str:
    """Of a label such as ``phi (m)``, ``sigma2[district]`` or a term of the formula."""
    found = re.fullmatch(r"(\w+)(?:\[(.*)\])?( \(.*\))?", label)
    if found is None or found[1] not in _NAMES or label in (labels or {}):
        return labelled(label, labels)
    name, of, unit = found.groups("")
    if name == "sigma2" and of:
        return f"variance of the effects of {labelled(of, labels)}"
    return _NAMES[name] + (f" for {labelled(of, labels)}" if of else "") + unit
