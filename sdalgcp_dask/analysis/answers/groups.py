"""Groups of whole regions, such as districts or fifths by deprivation, and draws of their rates."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.answers.summaries import TAKE_FEWER_DRAWS, summarise
from sdalgcp_dask.analysis.checking.columns import named_column
from sdalgcp_dask.analysis.effects.variables import Variable
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.regional import summary_arrays
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.sources import Key
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.fitting.stored.record import kept_variables
from sdalgcp_dask.inputs.tables.ids import find_ids, id_text
from sdalgcp_dask.inputs.vectors.reading import read_vector
from sdalgcp_dask.inputs.vectors.regions import labels_of
from sdalgcp_dask.posterior.draws import Draws, make_draws
from sdalgcp_dask.posterior.quantities import SUFFIXES
from sdalgcp_dask.posterior.stratum_draws import stratum_rates, stratum_runs
from sdalgcp_dask.posterior.targets.overlay import sum_by_target
from sdalgcp_dask.posterior.targets.sharing import Schedule

GroupChoice: TypeAlias = str | pd.Series | Mapping[Key, object]

_BY_ID = "a Series indexed by id, as in regions.set_index('id')['district']"
_TRACE = 1e-30  # people, by which a group with nobody in a stratum still has a rate there


@dataclass(frozen=True)
class Grouping:
    labels: pd.Index  # in order
    of_region: Ints  # (n,), in canonical order: a position among the labels, or -1

    @property
    def coordinates(self) -> dict[str, Any]:
        return {"region": xr.Variable("region", self.labels.to_numpy(), {"long_name": "group of regions"})}

    def totals(self, values: Floats) -> Floats:
        """From (n, ...) to (groups, ...)."""
        member = self.of_region >= 0
        return sum_by_target(self.of_region[member], values[member])[1]


def read_groups(fit: FitData, groups: GroupChoice) -> Grouping:
    """From the name of a column, or from groups by id."""
    if isinstance(groups, str):
        values = _column(fit, groups)
    elif isinstance(groups, pd.Series | Mapping):
        values = _by_id(fit, groups if isinstance(groups, pd.Series) else pd.Series(groups).rename_axis("id"))
    else:
        raise InputError(f"groups must be the name of a column, or {_BY_ID}; not a {type(groups).__name__}.")
    of_region, labels = pd.factorize(values.mask(values.astype(str).str.strip() == ""), sort=True)
    if not len(labels):
        raise InputError(f"groups gives no region a group. The fit's ids are {first_few(fit.ids[fit.places])}.")
    if (left := of_region < 0).any():
        Notes().add(f"{left.sum():,} regions have no group, and are left out: {first_few(fit.ids[left])}.")
    labels = pd.Index(np.asarray(labels, object).tolist())
    if labels.dtype.kind == "f" and (labels % 1 == 0).all():
        labels = labels.astype(int)
    return Grouping(labels if labels.dtype.kind in "iuf" else pd.Index(map(str, labels), object), of_region)


def _column(fit: FitData, name: str) -> pd.Series:
    """A fit from a store has only the formula's variables, and the path of its regions if they were a file."""
    source = fit.arguments.get("regions")
    kept = kept_variables(fit.record)
    if source is None and name in kept:
        return _steady(fit, Variable(fit, name).decode(kept[name]), name)
    if source is None:
        source = next((each["source"] for each in fit.facts["inputs"] if each["name"] == "regions"), "")
        if not os.path.isabs(source) or not os.path.exists(source):
            raise InputError(f"This fit does not have the file of its regions, to read {name!r}. Give {_BY_ID}.")
    id = fit.facts["reading"]["id"]
    table = read_vector(source, "the regions", {name, *filter(None, [id])}).table
    if name in table and (id is None or id in table):
        values = table.column(name).set_axis(labels_of(table, id)).rename_axis("id")
        if "regions" not in fit.arguments or values.index.is_unique:
            return _by_id(fit, values)
    if "regions" not in fit.arguments:
        raise InputError(f"{name!r} is no column of {table.what}.{suggestion(name, table.frame.columns)}")
    return _steady(fit, named_column(fit, name), name)


def _steady(fit: FitData, values: np.ndarray, name: str) -> pd.Series:
    """One value for each region, from (n, T, S)."""
    cells = values.reshape(len(values), -1)
    given = pd.notna(cells)
    first = cells[np.arange(len(cells)), given.argmax(axis=1)]
    if (varies := (given & (cells != first[:, None])).any(axis=1)).any():
        raise InputError(
            f"{name!r} differs between the rows of {first_few(fit.ids[varies])}, but a region belongs to one group. "
            f"Give {_BY_ID}."
        )
    return pd.Series(first)


def _by_id(fit: FitData, values: pd.Series) -> pd.Series:
    """In canonical order. The ids of other regions are ignored, so a national table serves a fit of one county."""
    id = fit.facts["reading"]["id"]
    frame = fit.arguments.get("regions")
    known = pd.Index(fit.ids).unique()
    if values.index.name is None and id is not None:
        if isinstance(frame, pd.DataFrame) and id in frame and values.index.equals(frame.index):
            values = values.set_axis(frame[id])
        elif values.index.dtype.kind in "iu" and set(map(id_text, values.index)) != set(map(id_text, known)):
            raise InputError(f"The groups seem to be numbered by row. Give {_BY_ID}.")
    found = values.set_axis(find_ids(pd.Series(values.index.to_flat_index()), known, "groups"))
    found = found[(found.index >= 0) & found.notna().to_numpy()]
    if (twice := found.groupby(level=0).nunique() > 1).any():
        raise InputError(f"groups gives more than one group to {first_few(known[twice.index[twice]])}.")
    return found[~found.index.duplicated()].reindex(known.get_indexer(pd.Index(fit.ids))).reset_index(drop=True)


def base_group(grouping: Grouping | None, against: object) -> int | None:
    """The position of the group that the others are compared with, if any."""
    if against is None:
        return None
    if grouping is None:
        raise InputError("against names the group that the others are compared with, so it needs groups.")
    texts = list(map(id_text, grouping.labels))
    if (text := id_text(against)) not in texts:
        raise InputError(f"against must be a group, such as {first_few(texts)}; not {text!r}.{suggestion(text, texts)}")
    return texts.index(text)


class GroupDraws:
    """Summaries of the groups' draws (k, T, L, draws) as they arrive. They are kept only for a comparison."""

    def __init__(self, fit: FitData, grouping: Grouping, base: int | None, levels: int = 1) -> None:
        shape = len(grouping.labels), fit.n_times, levels
        count = 0 if base is None else fit.runner.control.draws
        require_memory(8.0 * np.prod(shape) * count, f"Comparing {shape[0]:,} groups", TAKE_FEWER_DRAWS)
        self.summaries = np.full((*shape, len(SUFFIXES)), np.nan)
        self._draws = np.full((*shape, count), np.nan)
        self._base = base

    def add(self, groups: Ints, draws: Floats) -> None:
        self.summaries[groups] = summarise(draws)
        if self._base is not None:
            self._draws[groups] = draws

    def compared(self, **contrasts: np.ufunc) -> dict[str, Floats]:
        """Each group with the base, draw by draw."""
        arrays: dict[str, Floats] = {}
        for name, contrast in contrasts.items() if self._base is not None else ():
            found = [summarise(contrast(own, self._draws[self._base])) for own in self._draws]
            arrays |= summary_arrays(name, np.stack(found))
        return arrays


def shares_of_people(fit: FitData, grouping: Grouping | None, cells: Floats) -> Floats:
    """Each stratum's share (n, T, S) of the people of its group or region who are in its one of the ``cells`` (C, S).

    Where there is nobody, a trace in the whole map's mix stands in. With no rate to go with that, the share is NaN.
    """
    strata = fit.study.data.strata
    people = np.exp(strata.log_exposure)
    pooled = np.nansum(people, axis=(0, 1))
    people = people + _TRACE * (_TRACE + pooled / pooled.sum()) * strata.known
    used = cells.any(axis=0)
    people = np.where(used & (True if fit.in_force is None else fit.in_force[..., None]), people, 0)
    totals = people if grouping is None else grouping.totals(people)[grouping.of_region]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(used, people / (totals @ cells.T @ cells), 0)


def pooled_rates(draws: Draws, rows: slice, weights: Floats, cells: Floats) -> Floats:
    """A run's strata summed by their ``weights`` (regions, T, S) into ``cells`` (C, S), as (regions, T, C, draws)."""
    weights = weights[..., None]
    return cells @ np.where(weights == 0, 0, weights * stratum_rates(draws, rows))


def group_rates(fit: FitData, grouping: Grouping, weights: Floats, cells: Floats) -> Iterator[tuple[Ints, Floats]]:
    """The same summed over each group, (k, T, C, draws), for a few groups at a time. ``weights`` is (n, T, S)."""
    draws = make_draws(fit.runner, fit.estimate, fit.runner.control.draws)
    group = grouping.of_region
    tasks = [(rows, weights[rows], group[rows]) for rows in stratum_runs(draws) if (group[rows] >= 0).any()]
    schedule = Schedule.of([own[own >= 0] for _, _, own in tasks], len(grouping.labels))
    size = 24.0 * schedule.most_open * fit.n_times * len(cells) * draws.count
    require_memory(size, f"The rates of {len(grouping.labels):,} groups", "Take fewer at once, or lower draws.")
    return schedule.finished(fit.runner.imap("groups", _summed_by_group, tasks, draws, cells))


def _summed_by_group(task: tuple[slice, Floats, Ints], draws: Draws, cells: Floats) -> tuple[Ints, Floats]:
    rows, weights, group = task
    return sum_by_target(group[group >= 0], pooled_rates(draws, rows, weights, cells)[group >= 0])
