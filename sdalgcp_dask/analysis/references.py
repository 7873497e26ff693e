"""What "above 1" means: the rate that a relative risk is compared with, and the centre of the adjusted risk."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.strata import strata_of
from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.errors import InputError, first_few, number
from sdalgcp_dask.inputs.strata.values import ByStratum, check_by_stratum, match_strata
from sdalgcp_dask.posterior.quantities import Ratio, Reference
from sdalgcp_dask.posterior.strata import stratum_totals

ReferenceChoice: TypeAlias = Literal["overall", "time", "expected"] | float | ByStratum

_NUMBER = int | float | np.integer | np.floating
_PLAUSIBLE_RATIO = 20.0  # of all cases to all expected cases, either way
_PREDICTED = "what the covariates predict, scaled to all cases"
_FIELD_AT_ZERO = "that field at zero"
_TRACE = 1e-30  # of its people, by which a vague rate counts only where there is no other


@dataclass(frozen=True, kw_only=True)
class TimeReference(Reference):
    """The whole map's fitted rates at each time, so ``stratum_rates`` is (T, S)."""

    time_rates: Floats  # (T,): over all strata

    @classmethod
    def of(cls, rate: float, people: Floats, crude: Floats, log_rates: Floats) -> "TimeReference":
        """The ``crude`` rates (n, T) give the cases, which people and log rates (n, T, S) share among the strata."""
        people = np.where(np.isfinite(people * crude[..., None]), people, 0)
        with np.errstate(invalid="ignore"):
            shares = np.where(people > 0, people * np.exp(log_rates), 0)
            cases = np.nansum(shares * (crude * people.sum(axis=2) / shares.sum(axis=2))[..., None], axis=0)
            people = people.sum(axis=0)
            by_stratum, by_time = np.nan_to_num(cases / people), cases.sum(axis=1) / people.sum(axis=1)
        description = "the whole map's rate at the same time" + ", stratum by stratum" * (people.shape[1] > 1)
        return cls(rate, description, by_stratum, time_rates=by_time)

    def over(self, log_exposure: Floats) -> "TimeReference":
        exposure = np.exp(log_exposure)
        total = exposure.sum(axis=2)
        whole_map = np.tile(self.time_rates, (len(total), 1))
        rates = np.divide((exposure * self.stratum_rates).sum(axis=2), total, out=whole_map, where=total > 0)
        return replace(self, site_rates=rates)


def with_reference(dataset: xr.Dataset, reference: Reference) -> xr.Dataset:
    """With the attribute ``reference`` on every variable that has one."""
    against = dict.fromkeys(("relative_risk", "exceedance_relative_risk", "expected", "sir"), reference.description)
    against |= dict.fromkeys(("adjusted_rr", "exceedance"), _PREDICTED)
    against |= dict.fromkeys(("persistent_rr", "changing_rr"), _FIELD_AT_ZERO)
    for name, array in dataset.data_vars.items():
        quantity = str(name).removesuffix("_se").removesuffix("_lower").removesuffix("_upper")
        if quantity in against:
            array.attrs["reference"] = against[quantity]
    return dataset.assign_attrs(reference=reference.description, reference_rate=reference.rate)


def check_reference(choice: object) -> None:
    if isinstance(choice, Mapping | pd.Series):
        check_by_stratum(choice, "reference")
        return
    is_name = isinstance(choice, str) and choice in ("overall", "time", "expected")
    is_rate = isinstance(choice, _NUMBER) and not isinstance(choice, bool) and 1e-30 < choice < 1e30
    if not is_name and not is_rate:
        raise InputError(
            "reference must be 'overall', 'time', 'expected' or a positive rate for one unit of exposure, not "
            f"{choice!r}. A fit with strata also takes a mapping of rates by stratum."
        )


def choose_reference(fit: FitData, choice: ReferenceChoice) -> Reference:
    check_reference(choice)
    if isinstance(choice, Mapping | pd.Series):
        reference = _given_by_stratum(fit, choice)
    elif choice == "time":
        reference = _at_each_time(fit)
    elif choice == "expected":
        reference = _offset_as_expected(fit)
    else:
        reference = _one_rate(fit, None if choice == "overall" else float(choice))
    if reference.rate > fit.study.family.link.highest:
        raise InputError(f"The reference of a binomial fit is a probability, so it cannot be {reference.rate:g}.")
    return reference.over(fit.study.data.strata.log_exposure)


def _one_rate(fit: FitData, given: float | None) -> Reference:
    """The strata's own rates are scaled to a given one, so that expected counts still allow for each region's mix."""
    rate = fit.estimate.overall_rate if given is None else given
    description = f"the {'overall' if given is None else 'given'} rate, {number(rate)}"
    if not fit.study.spec.strata:
        return Reference(rate, description)
    cases, exposure = stratum_totals(fit.estimate)
    scale = 1 if given is None else given * exposure.sum() / cases.sum()
    return Reference(rate, f"{description}, stratum by stratum", scale * cases / exposure)


def _at_each_time(fit: FitData) -> Reference:
    """Fitted rates serve where the counts would not: at a time with no cases, or with a large region's missing."""
    if fit.times is None:
        raise InputError("reference='time' compares each time with the whole map then, and this fit has no times.")
    estimate = fit.estimate
    counts = estimate.new_counts()
    weight = np.where(estimate.extrapolated(adjusted=False), _TRACE, 1.0) * on_the_map(fit)
    people = weight[..., None] * np.exp(counts.log_exposure)
    log_rates = counts.log_rates(estimate.posterior.latent())
    return TimeReference.of(estimate.overall_rate, people, fit.summaries(adjusted=False)[0], log_rates)


def at_later_times(fit: FitData, log_exposure: Floats, crude: Floats, log_rates: Floats) -> Reference:
    """The same for a forecast, whose arrays are as in ``TimeReference.of``."""
    people = np.exp(log_exposure)
    if (lacking := fit.study.data.seen[:, -1] & np.isnan(crude * people.sum(axis=2)).any(axis=1)).any():
        raise InputError(
            "reference='time' compares each region with the whole map, so a forecast needs a row for every region at "
            f"each time. The table lacks some for {first_few(fit.ids[lacking])}."
        )
    if fit.in_force is not None:
        people = people * fit.in_force[:, -1, None, None]
    return TimeReference.of(fit.estimate.overall_rate, people, crude, log_rates)


def on_the_map(fit: FitData) -> Bools:
    """The sites (n, T) that are in force, and whose rate can be known."""
    return np.asarray(fit.study.data.known & (True if fit.in_force is None else fit.in_force), bool)


def _given_by_stratum(fit: FitData, choice: ByStratum) -> Reference:
    values, position = match_strata(choice, *strata_of(fit, "A reference by stratum"), "reference")
    rate = np.average(values[position], weights=stratum_totals(fit.estimate)[1])
    return Reference(float(rate), "the given rates, stratum by stratum", values[position])


def _offset_as_expected(fit: FitData) -> Reference:
    if fit.study.family.has_trials:
        raise InputError(
            "reference='expected' takes the offset for expected counts, but a binomial fit has trials and no offset. "
            "Give the reference probability as a number."
        )
    overall = fit.estimate.overall_rate
    if not 1 / _PLAUSIBLE_RATIO < overall < _PLAUSIBLE_RATIO:
        raise InputError(
            f"reference='expected' takes the offset for expected counts, but the cases come to {number(overall)} times "
            "its total. If the offset is a population, give the reference rate as a number. To take it for expected "
            "counts all the same, give reference=1.0."
        )
    return Reference(1.0, "the expected counts of the offset")


def has_covariates(fit: FitData) -> bool:
    return list(fit.study.design.names) != ["Intercept"]


def ratios_of(fit: FitData, against: Reference) -> list[Ratio]:
    """The relative risk, and the adjusted one.

    The stored adjusted risk is not centred. Its divisor is its mean over the cases that the covariates predict, where
    there is a count. With no covariates, that is the relative risk, whose intervals also allow for the intercept.
    """
    relative = Ratio("relative_risk", "exceedance_relative_risk", False, against)
    if not has_covariates(fit):
        return [relative, Ratio("adjusted_rr", "exceedance", False, choose_reference(fit, "overall"))]
    seen = fit.study.data.seen
    counts = fit.estimate.new_counts(seen=True)
    log_cases = logsumexp(counts.log_exposure + counts.log_rates(fit.estimate.posterior.explained), axis=2)[seen]
    centre = np.average(fit.summaries(adjusted=True)[0][seen], weights=np.exp(log_cases - log_cases.max()))
    return [relative, Ratio("adjusted_rr", "exceedance", True, Reference(float(centre), _PREDICTED))]
