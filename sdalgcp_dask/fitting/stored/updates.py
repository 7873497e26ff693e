"""A series that has gained times starts its search at the estimates of the fit that it replaces.

The start is in no key: the search ends within its usual tolerance of the same maximum.
"""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.fitting.stored.descriptions import describe
from sdalgcp_dask.fitting.stored.identity import METHOD
from sdalgcp_dask.fitting.stored.migration import todays_facts
from sdalgcp_dask.inference.estimation import known_optimum
from sdalgcp_dask.inference.likelihood import Likelihood, Linearisation
from sdalgcp_dask.inference.search import Optimum
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.store.records import Record


@dataclass(frozen=True)
class Start:
    fingerprint: str  # of the earlier fit
    parameters: dict[str, float]
    anchor: tuple[float, ...]

    def optimum(self, likelihood: Likelihood) -> Optimum | None:
        """None if the likelihood cannot be computed there."""
        theta = np.log([self.parameters[name] for name in likelihood.names])
        found = known_optimum(likelihood, theta, Linearisation(self.anchor))
        return found if np.isfinite(found.at.loglik) else None


def start_from(earlier: Record | None, study: Study, given: Record) -> Start | None:
    """If the ``earlier`` fit is of the same model and map, and ends before the times that are ``given`` do.

    The parameters of a joint model are not stored as its search takes them.
    """
    if earlier is None or study.is_joint:
        return None
    facts = todays_facts(earlier.attrs)
    before = facts["estimate"]
    is_same_model = (
        (facts["method"], facts["formula"]) == (METHOD, given.attrs["formula"])
        and before["study"]["spec"] == describe(study.spec)
        and before["study"]["polygons"]["key"] == study.polygons.key
        and before["parameters"].keys() == set(study.parameter_names)
        and len(facts["anchor"]) == len(study.design.varying)
    )
    is_continued = facts["time_type"] == given.attrs["time_type"] and earlier["time"][-1] in given["time"][:-1]
    if not (is_same_model and is_continued and facts["converged"]):
        return None
    return Start(facts["fingerprint"], before["parameters"], tuple(facts["anchor"]))
