"""Everything that varies inside regions, and the reading of it at fixed places, time after time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.formula.expressions import lagged
from sdalgcp_dask.stages.layers.cubes import Cube
from sdalgcp_dask.stages.layers.kriging import Kriged, KrigedSteps
from sdalgcp_dask.stages.layers.rasters import Layer

Readings = tuple[dict[str, Floats], dict[str, Floats]]  # each layer's values, and each kriged one's SD, at each lag
_Reading = tuple[Floats, Floats | None]


@dataclass(frozen=True)
class Sources:
    """If the population varies in time, that is ``people``, and ``population`` is its mean."""

    rasters: dict[str, Layer] = field(default_factory=dict)
    kriged: dict[str, Kriged] = field(default_factory=dict)
    population: Layer | None = None
    cubes: dict[str, Cube] = field(default_factory=dict)
    kriged_steps: dict[str, KrigedSteps] = field(default_factory=dict)
    people: Cube | None = None

    @property
    def names(self) -> list[str]:
        return [*self.rasters, *self.kriged, *self.cubes, *self.kriged_steps]

    @property
    def over_time(self) -> dict[str, Cube | KrigedSteps]:
        return {**self.cubes, **self.kriged_steps, **({"population": self.people} if self.people else {})}

    @property
    def grids(self) -> list[tuple[str, Grid]]:
        layers: dict[str, Layer | Cube] = {**self.rasters, **self.cubes}
        grids = [(name, layers[name].grid) for name in sorted(layers)]
        return grids + ([] if self.population is None else [("population", self.population.grid)])

    def with_layer(self, name: str, layer: Layer | Cube | KrigedSteps) -> "Sources":
        """In place of any raster of that name."""
        if isinstance(layer, KrigedSteps):
            return replace(self, kriged_steps=self.kriged_steps | {name: layer})
        if isinstance(layer, Layer):
            return replace(self, rasters=self.rasters | {name: layer})
        rasters = {other: each for other, each in self.rasters.items() if other != name}
        return replace(self, rasters=rasters, cubes=self.cubes | {name: layer})

    @property
    def times(self) -> int:
        """1 if nothing varies in time."""
        return max((len(each.timing.chosen[0]) for each in self.over_time.values()), default=1)

    def reader(self, x: Floats, y: Floats) -> "Reader":
        """At working coordinates."""

        @cache
        def locate(grid: Grid) -> tuple[Floats, Floats]:
            return grid.locate(x, y)

        def krige(name: str, step: int | None) -> _Reading:
            mean, variance = (self.kriged[name] if step is None else self.kriged_steps[name].steps[step]).predict(x, y)
            return mean, np.sqrt(variance)

        return Reader(self, len(x), lambda layer: layer.at(*locate(layer.grid)), krige)


class Reader:
    """It holds the steps of the last time that was asked for, and no others. A step that is lacking reads as NaN."""

    def __init__(
        self, sources: Sources, size: int, read: Callable[[Layer], Floats], krige: Callable[[str, int | None], _Reading]
    ) -> None:
        self._sources = sources
        self._size = size
        self._read = read
        self._krige = krige
        self._held: dict[object, _Reading] = {}

    def at(self, time: int) -> Readings:
        sources = self._sources
        wanted: dict[str, Layer | tuple[str, int | None] | None] = dict(sources.rasters)
        wanted |= {name: (name, None) for name in sources.kriged}
        for name, cube in sources.cubes.items():
            wanted |= {lagged(name, lag): cube.at(time, lag) for lag in cube.timing.lags}
        for name, series in sources.kriged_steps.items():
            for lag, steps in zip(series.timing.lags, series.timing.chosen, strict=True):
                wanted[lagged(name, lag)] = (name, steps[time]) if steps[time] >= 0 else None
        marks = {key: (each.stage, each.step) if isinstance(each, Layer) else each for key, each in wanted.items()}
        self._held = {mark: self._held[mark] for mark in marks.values() if mark in self._held}
        for key, mark in marks.items():
            if mark not in self._held:
                self._held[mark] = self._reading(wanted[key])
        values = {key: self._held[mark][0] for key, mark in marks.items()}
        return values, {key: error for key, mark in marks.items() if (error := self._held[mark][1]) is not None}

    def _reading(self, wanted: Layer | tuple[str, int | None] | None) -> _Reading:
        if wanted is None:
            return np.full(self._size, np.nan), None
        return (self._read(wanted), None) if isinstance(wanted, Layer) else self._krige(*wanted)
