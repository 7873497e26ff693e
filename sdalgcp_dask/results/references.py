"""What "above 1" means: the rate that a relative risk is compared with, and the centre of the unexplained risk."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes, number
from sdalgcp_dask.results.fit_data import FitData

ReferenceChoice: TypeAlias = Literal["overall", "expected"] | float

_NUMBER = int | float | np.integer | np.floating
_PLAUSIBLE_RATIO = 20.0  # of all cases to all expected cases, either way
_PREDICTED = "what the covariates predict, scaled to all cases"
_UNCENTRED = "the covariates' term alone, not centred"
_FIELD_AT_ZERO = "that field at zero"


@dataclass(frozen=True)
class Reference:
    rate: float
    description: str

    def stated_in(self, dataset: xr.Dataset) -> xr.Dataset:
        """The Dataset, with the attribute ``reference`` on every variable that has one."""
        against = dict.fromkeys(("relative_risk", "exceedance_relative_risk", "expected", "sir"), self.description)
        against |= dict.fromkeys(("unexplained_rr", "exceedance_unexplained_rr"), _PREDICTED)
        against |= dict.fromkeys(("adjusted_rr", "exceedance"), _UNCENTRED)
        against |= dict.fromkeys(("persistent_rr", "changing_rr"), _FIELD_AT_ZERO)
        for name, array in dataset.data_vars.items():
            quantity = str(name).removesuffix("_se").removesuffix("_lower").removesuffix("_upper")
            if quantity in against:
                array.attrs["reference"] = against[quantity]
        return dataset.assign_attrs(reference=self.description, reference_rate=self.rate)


def check_reference(choice: object) -> None:
    is_name = isinstance(choice, str) and choice in ("overall", "expected")
    is_rate = isinstance(choice, _NUMBER) and not isinstance(choice, bool) and 1e-30 < choice < 1e30
    if not is_name and not is_rate:
        raise InputError(
            f"reference must be 'overall', 'expected' or a positive rate for one unit of exposure, not {choice!r}."
        )


def choose_reference(fit: FitData, choice: ReferenceChoice) -> Reference:
    check_reference(choice)
    overall = fit.estimate.overall_rate
    if choice == "overall":
        return Reference(overall, f"the overall rate, {number(overall)}")
    if choice != "expected":
        return Reference(float(choice), f"the given rate, {number(float(choice))}")
    if not 1 / _PLAUSIBLE_RATIO < overall < _PLAUSIBLE_RATIO:
        Notes().add(
            f"reference='expected' takes the offset for expected counts, but the cases come to {number(overall)} times "
            "its total. If the offset is a population, give the reference rate as a number."
        )
    return Reference(1.0, "the expected counts of the offset")


def has_covariates(fit: FitData) -> bool:
    return list(fit.study.design.names) != ["Intercept"]


def unexplained_source(fit: FitData, adjusted_mean: Floats) -> tuple[bool, float]:
    """Whether ``unexplained_rr`` is made from the adjusted risk or from the rate, and what that is divided by.

    The divisor is the adjusted risk's mean over the cases that the covariates predict, wherever there is a count.
    With no covariates, that is the relative risk, whose intervals also allow for the intercept.
    """
    if not has_covariates(fit):
        return False, fit.estimate.overall_rate
    counts = fit.study.counts()
    log_cases = (fit.estimate.posterior.shared()["explained"] + counts.log_exposure)[counts.seen]
    return True, float(np.average(adjusted_mean[counts.seen], weights=np.exp(log_cases - log_cases.max())))
