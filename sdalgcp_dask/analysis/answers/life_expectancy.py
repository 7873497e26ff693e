"""Life expectancy in regions or groups of them: a life table of each joint draw, beside that of the raw counts."""

from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.answers.groups import (
    GroupChoice,
    GroupDraws,
    Grouping,
    base_group,
    group_rates,
    pooled_rates,
    read_groups,
    shares_of_people,
)
from sdalgcp_dask.analysis.answers.life_tables import LifeTable
from sdalgcp_dask.analysis.answers.summaries import summarise
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.regional import summary_arrays
from sdalgcp_dask.analysis.strata import strata_of
from sdalgcp_dask.analysis.variables import Meaning
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes, number
from sdalgcp_dask.posterior.draws import Draws, make_draws
from sdalgcp_dask.posterior.strata import stratum_totals
from sdalgcp_dask.posterior.stratum_draws import stratum_runs

_AGES_AT_DEATH = (20, 110)  # between which the mean of any real population lies
_LEAST_YEARS = 0.5  # left at any age
_OPEN_FROM = 75  # A last band that starts earlier mixes people whose rates are far apart.


def life_expectancy(
    fit: FitData, age: float = 0, by: str | None = None, groups: GroupChoice | None = None, against: object = None
) -> xr.Dataset:
    table = LifeTable.of(*strata_of(fit, "Life expectancy"), age, by)
    _check_rates(fit, table)
    grouping = None if groups is None else read_groups(fit, groups)
    base = base_group(grouping, against)
    fit.warn_of_extrapolation()
    weights = shares_of_people(fit, grouping, table.cells)
    if grouping is None:
        draws = make_draws(fit.runner, fit.estimate, fit.runner.control.draws)
        tasks = [(rows, weights[rows]) for rows in stratum_runs(draws)]
        found = np.concatenate(fit.runner.map("life tables", _summarise_run, tasks, draws, table))
        arrays = summary_arrays("life_expectancy", fit.by_id(found)) | {"direct": fit.by_id(_direct(fit, table, None))}
    else:
        years = GroupDraws(fit, grouping, base, len(table.levels))
        for finished, rates in group_rates(fit, grouping, weights, table.cells):
            years.add(finished, table.expectancy(rates))
        arrays = summary_arrays("life_expectancy", years.summaries) | {"direct": _direct(fit, table, grouping)}
        arrays |= years.compared(gap=np.subtract)

    coords = fit.region_coordinates if grouping is None else grouping.coordinates
    variables: dict[str, Any] = {name: (("region", "time"), values[..., 0]) for name, values in arrays.items()}
    if by is not None:
        variables = {name: (("region", "time", by), values) for name, values in arrays.items()}
        coords = coords | {by: table.levels}
    at = f"at age {age:g}" if age else "at birth"
    meanings = {
        "life_expectancy": Meaning(f"life expectancy {at}", "year"),
        "direct": Meaning(f"life expectancy {at} from the raw counts", "year"),
        "gap": Meaning(f"life expectancy {at} less that of {against}", "year"),
    }
    return fit.dataset(variables, coords, meanings).assign_attrs(age=age)


def _check_rates(fit: FitData, table: LifeTable) -> None:
    """The whole map's own life table shows whether the counts are deaths of all causes in person-years."""
    if fit.study.family.has_trials:
        raise InputError(
            "A life table takes death rates, and a binomial's trials do not say for how long they were at risk. Fit "
            "the deaths as Poisson counts, with the log of the person-years as the offset."
        )
    people = fit.study.data.log_exposure
    if any(np.isclose(each.data.log_exposure, people).mean() > 0.5 for each in fit.study.partners):
        raise InputError(
            "The outcomes have the same people, so each is only some of their deaths. Life expectancy needs a fit of "
            "deaths from all causes."
        )
    deaths, exposure = map(table.totals, stratum_totals(fit.estimate))
    age, last = table.starts[[0, -1]]
    for years in table.expectancy((deaths / exposure)[:, None])[:, 0]:
        if np.isinf(years):
            raise InputError(f"The whole map has no deaths from age {last:g}. Merge that band with the one before.")
        if not max(_AGES_AT_DEATH[0] - age, _LEAST_YEARS) < years < _AGES_AT_DEATH[1] - age:
            raise InputError(
                f"The whole map's life expectancy at {age:g} would be {number(years)} years. The counts must be deaths "
                "from all causes, and the offset person-years, as in offset(log(5 * pop)) for five years of deaths."
            )
    if last < _OPEN_FROM:
        Notes().add(
            f"The last age band starts at {last:g}, so life expectancy depends on how old the people in it are, and "
            "may be years too high. Use bands up to 85 or 90."
        )


def _summarise_run(task: tuple[slice, Floats], draws: Draws, table: LifeTable) -> Floats:
    return summarise(table.expectancy(pooled_rates(draws, *task, table.cells)))


def _direct(fit: FitData, table: LifeTable, grouping: Grouping | None) -> Floats:
    """(areas, T, L), with NaN if a count is missing or suppressed.

    The whole map's rate at the time stands in for a band with no person-time, and for a last band with no deaths.
    """
    strata = fit.study.data.strata
    exposure = np.exp(strata.log_exposure)
    counted = (exposure != 0) & (True if fit.in_force is None else fit.in_force[..., None])
    deaths = np.where(strata.low == strata.high, strata.low, np.nan)
    deaths, exposure = (table.totals(np.where(counted, values, 0)) for values in (deaths, exposure))
    with np.errstate(invalid="ignore"):
        whole_map = np.nansum(deaths, axis=0) / exposure.sum(axis=0, where=~np.isnan(deaths))
        if grouping is not None:
            deaths, exposure = grouping.totals(deaths), grouping.totals(exposure)
        is_last = np.tile(table.starts == table.starts[-1], len(table.levels))
        rates = np.where((exposure == 0) | (is_last & (deaths == 0)), whole_map, deaths / exposure)
    is_peopled = exposure.reshape(*rates.shape[:2], len(table.levels), -1).any(axis=3)
    years = table.expectancy(rates[..., None])[..., 0]
    return np.where(is_peopled & np.isfinite(years), years, np.nan)
