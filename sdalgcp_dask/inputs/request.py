"""All the input of one fit, read and checked: its counts, its layers and its model."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.formula.language import Formula, parse_formula
from sdalgcp_dask.inputs.exposure import with_trials, within_trials
from sdalgcp_dask.inputs.layers.monitors import Monitors, read_monitors
from sdalgcp_dask.inputs.layers.population import open_population
from sdalgcp_dask.inputs.layers.rasters import Raster, named_sources, open_raster
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.model_reading import read_model_data
from sdalgcp_dask.inputs.steps.matching import Timing, Wanted
from sdalgcp_dask.inputs.tables.table import Roles
from sdalgcp_dask.inputs.times.parts import check_time
from sdalgcp_dask.inputs.times.past_counts import with_past_counts
from sdalgcp_dask.inputs.vectors.reading import Frame
from sdalgcp_dask.inputs.vectors.regions import Regions
from sdalgcp_dask.spec.defaults import resolve
from sdalgcp_dask.spec.model import ModelArguments, ModelSpec

POPULATION = "population"


@dataclass(frozen=True)
class Layers:
    rasters: dict[str, Raster]
    monitors: dict[str, Monitors]
    population: Raster | None

    @property
    def all_rasters(self) -> list[Raster]:
        return [*self.rasters.values(), *filter(None, [self.population])]

    @property
    def timings(self) -> dict[str, Timing]:
        """Of the layers that vary in time."""
        of_cubes = {each.name: each.schedule.timing for each in self.all_rasters if each.schedule}
        return of_cubes | {name: each.timing for name, each in self.monitors.items() if each.timing}


@dataclass(frozen=True)
class Pattern:
    """Events in working coordinates, sorted by their cell."""

    places: Floats  # (k, 2)
    cell: Ints


@dataclass(frozen=True)
class Request:
    data: ModelData
    layers: Layers
    spec: ModelSpec
    notes: Notes
    pattern: Pattern | None = None
    outcome: str | int | None = None
    partners: tuple["Request", ...] = ()  # the later outcomes

    @property
    def together(self) -> tuple["Request", ...]:
        return replace(self, partners=()), *self.partners

    def named(self) -> AbstractContextManager[None]:
        return naming(self.outcome)


@contextmanager
def naming(outcome: object) -> Iterator[None]:
    """Says which outcome a refusal is about, if there are several."""
    try:
        yield
    except InputError as error:
        if outcome is None or type(error) is not InputError:
            raise
        raise InputError(f"For {outcome!r}: {error}") from error


class LayerSources:
    """The layers that a formula uses, before they are opened."""

    def __init__(self, formula: Formula, rasters: Any, covariates: Any, population: Any, notes: Notes) -> None:
        gridded = named_sources(rasters, "rasters")
        kriged = named_sources(covariates, "covariates")
        if both := sorted(gridded.keys() & kriged.keys()):
            raise InputError(f"{first_few(map(repr, both))} is both a raster and a covariate. Rename one.")
        self.origins = dict.fromkeys(gridded, "a raster") | dict.fromkeys(kriged, "a kriged covariate")
        for name in set(formula.offset_variables) & self.origins.keys():
            raise InputError(
                f"The offset uses {name!r}, which is {self.origins[name]}. An offset takes columns. "
                "For a raster of people, give population= and write offset(log(population))."
            )
        self._rasters = {name: gridded[name] for name in formula.variables if name in gridded}
        self._kriged = {name: kriged[name] for name in formula.variables if name in kriged}
        listed = [*([] if isinstance(rasters, xr.Dataset) else gridded), *kriged]
        if unused := [name for name in listed if name not in formula.variables]:
            notes.add(f"The formula does not use {first_few(map(repr, unused))}.")
        if population is not None:
            if POPULATION in (*self._rasters, *self._kriged):
                raise InputError(f"{POPULATION!r} is both {self.origins[POPULATION]} and population=. Rename one.")
            self.origins[POPULATION] = "the total of the population raster"
        self._population = population
        self._totalled = POPULATION in (*formula.variables, *formula.offset_variables)
        self._formula = formula
        self._notes = notes

    def open(
        self, frame: Frame, times: np.ndarray | None = None, time: tuple[str, ...] = (), dated: str | None = None
    ) -> Layers:
        """``times`` are the counts', and ``time`` names their columns. ``dated`` is as in ``ModelData``."""
        notes = self._notes
        wanted = partial(Wanted.by, self._formula, times=times, columns=time, dated=dated)
        rasters = {name: open_raster(name, each, frame, notes, wanted(name)) for name, each in self._rasters.items()}
        kriged = {name: read_monitors(each, name, frame, notes, wanted(name)) for name, each in self._kriged.items()}
        if self._population is None:
            return Layers(rasters, kriged, None)
        at_counts = Wanted(times, columns=time, dated=dated)
        return Layers(rasters, kriged, open_population(self._population, frame, notes, self._totalled, at_counts))


class SharedLayers:
    """The layers that were last opened, which serve any fit of the same regions and times."""

    def __init__(self) -> None:
        self._regions: Regions | None = None
        self._times = np.zeros(0)
        self._layers = Layers({}, {}, None)
        self._warnings: list[str] = []

    def open(self, data: ModelData, notes: Notes, make: Callable[[], Layers]) -> Layers:
        """``make`` opens the layers, and adds its warnings to ``notes``."""
        times = np.zeros(0) if data.times is None else data.times
        if data.regions is not self._regions or not np.array_equal(times, self._times):
            earlier = len(notes.messages)
            self._layers = make()
            self._warnings = notes.messages[earlier:]
            self._regions = data.regions
            self._times = times
        for message in self._warnings:
            notes.add(message)
        return self._layers


def read_request(
    formula: str,
    regions: Any,
    table: Any = None,
    id: str | None = None,
    time: str | Sequence[str] | None = None,
    rasters: Any = None,
    covariates: Any = None,
    population: Any = None,
    suppressed: Any = None,
    absent: Any = None,
    *,
    notes: Notes | None = None,
    shared_layers: SharedLayers | None = None,
    all_times: np.ndarray | None = None,
    **options: Any,
) -> Request:
    parsed = parse_formula(formula)
    notes = Notes() if notes is None else notes
    sources = LayerSources(parsed, rasters, covariates, population, notes)
    checked = ModelArguments(**options)
    if time is None:
        checked.require_none_of_time()
    if checked.strata and population is not None and POPULATION in parsed.offset_variables:
        raise InputError(
            "The population raster counts everyone, so it cannot be the exposure of each stratum. Give the offset a "
            "column of each stratum's population. The raster may still weight the regions."
        )
    if checked.trials is not None:
        parsed = with_trials(parsed, checked.trials, sources.origins)
    given = [name for name in parsed.variables if name not in parsed.past_counts]
    variables = list(dict.fromkeys([str(parsed.response), *given, *parsed.offset_variables]))
    roles = Roles(id, check_time(time), checked.strata, variables, sources.origins, parsed.offset_variables)
    data = read_model_data(parsed, regions, table, roles, suppressed, absent, notes)
    if checked.trials is not None:
        data = within_trials(data, checked.trials, notes)
    data = with_past_counts(data, sources.origins.keys() - {POPULATION})
    if all_times is not None:
        data = data.at_times(all_times)
    open_layers = partial(sources.open, data.regions.frame, data.times, roles.time, data.dated)
    layers = (shared_layers or SharedLayers()).open(data, notes, open_layers)
    # Whole years may still be matched by their numbers.
    needs_dates = any(each.axis.calendar and (each.resample or data.dated) for each in layers.timings.values())
    if data.doubt_of_dates and needs_dates:
        raise InputError(f"A layer that varies in time needs the counts' exact dates. {data.doubt_of_dates}")
    return Request(data, layers, resolve(checked, data, sources.origins), notes)
