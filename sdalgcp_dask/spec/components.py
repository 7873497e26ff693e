"""The random terms of a model, and their parameters. Each is declared here once.

A component's covariance is its variance times a kernel in space times a kernel in time. The fields share the kernel
``R(phi)`` in space, and the solvers take the sum of their kernels in time. The other two are independent in space, and
the solvers fold them into each region's sites.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.covariance.distance_grid import extent
from sdalgcp_dask.covariance.matern import matern
from sdalgcp_dask.geometry.point_table import Footprints, PointTable

Bounds = tuple[float, float]
Parameters = Mapping[str, float]


@dataclass(frozen=True)
class Scales:
    """The distances and gaps that a map and its times can tell apart. A model with no field has no distances."""

    times: Floats
    count: int = 0  # of regions
    side: float = np.nan  # of the median region, or the spacing of places that have no size
    extent: float = np.nan
    is_long: bool = False  # a series whose span says little of its memory
    small_side: float = np.nan  # that a tenth of the regions are below: a city shows ranges that an outback hides

    @classmethod
    def of(cls, points: PointTable | Footprints, times: Floats, is_long: bool = False) -> "Scales":
        span = extent(points) or 1.0
        # A square's points lie at a root mean square distance of side / sqrt(6) from its centre.
        small, side = np.sqrt(6) * np.quantile(points.radii, [0.1, 0.5])
        if side < 1e-9 * span:
            distinct = np.unique(points.centres, axis=0)
            side = np.median(KDTree(distinct).query(distinct, [2])[0]) if len(distinct) > 1 else span
        return cls(times, len(points), float(side), span, is_long, float(small if small > 1e-9 * span else side))


@dataclass(frozen=True)
class Parameter:
    """A positive number, searched on the log scale."""

    unit: Literal["variance", "distance", "time", "age", "correlation"]
    bounds: Callable[[Scales], Bounds]
    # Values to try first. A variance has none: it starts from what a least-squares fit leaves unexplained.
    starts: Callable[[Scales], list[float]] = lambda scales: []


@dataclass(frozen=True)
class Component:
    variance: str  # the name of that parameter
    option: str  # of the model, which asks for it
    words: str
    ranges: tuple[str, ...] = ()  # its other parameters, which mean nothing once its variance is zero
    # Of a field: from the gaps between times, the correlation, and its slope in the log of each range in time.
    in_time: Callable[[Floats, Parameters, float], tuple[Floats, dict[str, Floats]]] | None = None
    is_markov: bool = False  # whether the exact smoother of long series knows it
    label: str = ""  # what users call its variance, if that differs


@dataclass(frozen=True)
class Shown:
    """How users see a parameter."""

    label: str
    power: float = 1.0
    scale: float = 1.0
    correlated: int = 0  # the size of its matrix, for a correlation. The log of its parameter is Fisher's z

    def at(self, logs: Floats) -> Floats:
        return np.tanh(logs) if self.correlated else self.scale * np.exp(self.power * logs)

    def slope(self, logs: Floats) -> Floats:
        return 1 / np.cosh(logs) ** 2 if self.correlated else self.power * self.at(logs)


def _matern_in_time(gaps: Floats, parameters: Parameters, kappa: float) -> tuple[Floats, dict[str, Floats]]:
    value, slope = matern(gaps, parameters[NU], kappa)
    return value, {NU: slope}


def _constant_in_time(gaps: Floats, parameters: Parameters, kappa: float) -> tuple[Floats, dict[str, Floats]]:
    return np.ones(gaps.shape), {}


def _variance_bounds(scales: Scales) -> Bounds:
    return 1e-8, 1e4


def _distance_bounds(scales: Scales) -> Bounds:
    return min(scales.side / 30, scales.small_side / 10), 20 * scales.extent


def _distance_starts(scales: Scales) -> list[float]:
    if scales.count > 5000:
        return np.geomspace(2 * scales.side, scales.extent / 8, 3).tolist()
    return np.geomspace(min(scales.side / 2, 2 * scales.small_side), max(scales.extent / 2, scales.side), 5).tolist()


def _time_bounds(scales: Scales) -> Bounds:
    return float(np.diff(scales.times).min()) / 20, 1e4 * float(np.ptp(scales.times))


def _time_starts(scales: Scales) -> list[float]:
    half_span = float(np.ptp(scales.times)) / 2
    return [min(half_span, 5 * float(np.median(np.diff(scales.times)))) if scales.is_long else half_span]


SIGMA2 = "sigma2"  # the field's variance
PHI = "phi"  # its range in space
TAU2 = "tau2"  # the nugget's variance
NU = "nu"  # the field's range in time
PERSISTENT = "sigma2_persistent"  # the variance of a second field, which is constant in time
REGIONAL = "region_variance"  # of an effect for each region, independent in space and constant in time
# A family's own parameter has the first name if it acts as each count's own noise, like a nugget, and else the second.
DISPERSION, SHAPE = FAMILY_PARAMETERS = "dispersion", "shape"

PARAMETERS = {
    SIGMA2: Parameter("variance", _variance_bounds),
    PHI: Parameter("distance", _distance_bounds, _distance_starts),
    TAU2: Parameter("variance", _variance_bounds),
    NU: Parameter("time", _time_bounds, _time_starts),
    PERSISTENT: Parameter("variance", _variance_bounds),
    REGIONAL: Parameter("variance", _variance_bounds),
    DISPERSION: Parameter("variance", _variance_bounds),
    SHAPE: Parameter("variance", _variance_bounds),
}

FIELD = Component(SIGMA2, "spatial", "a field", (PHI, NU), _matern_in_time, is_markov=True)
NUGGET = Component(TAU2, "nugget", "a nugget", is_markov=True)
PERSISTENT_FIELD = Component(PERSISTENT, "persistent", "a persistent field", (PHI,), _constant_in_time, is_markov=True)
REGION_EFFECTS = Component(
    REGIONAL, "region_effects", "lasting effects of regions", label="tau2_persistent", is_markov=True
)
COMPONENTS = (FIELD, NUGGET, PERSISTENT_FIELD, REGION_EFFECTS)
# The options that add a field beside the first, which only several times can tell from it.
FURTHER_FIELDS = tuple(each.option for each in COMPONENTS if each.in_time is not None and each is not FIELD)


def governed_by(name: str) -> tuple[str, ...]:
    """The variances of the components whose range this is."""
    return tuple(each.variance for each in COMPONENTS if name in each.ranges)


FIELD_VARIANCES = governed_by(PHI)


_BY_UNIT = {
    "age": Parameter("age", lambda scales: (0.02, 20.0), lambda scales: [0.4]),  # as a share of the span of the ages
    "correlation": Parameter("correlation", lambda scales: (np.exp(-3.8), np.exp(3.8)), lambda scales: [1.0]),
}


def named(unit: str, label: str, scale: float = 1.0, correlated: int = 0) -> tuple[str, Shown]:
    """A parameter that is not listed here: its name in the solvers, which says its unit, and how users see it."""
    return f"{unit}:{label}", Shown(label, scale=scale, correlated=correlated)


def declared(name: str) -> Parameter:
    """Any other name is a variance, such as ``sigma2[district]``."""
    return PARAMETERS.get(name) or _BY_UNIT.get(name.partition(":")[0], PARAMETERS[TAU2])


def variances_among(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(name for name in names if declared(name).unit == "variance")


def field_variance(parameters: Mapping[str, float]) -> float:
    """Of the changing and the persistent field together."""
    return sum(parameters.get(name, 0.0) for name in FIELD_VARIANCES)


def dispersion_among(parameters: Mapping[str, float]) -> float:
    return sum(parameters.get(name, 0.0) for name in FAMILY_PARAMETERS)


def bounds_of(names: Iterable[str], scales: Scales) -> dict[str, Bounds]:
    return {name: declared(name).bounds(scales) for name in names}


def starts_of(names: Iterable[str], scales: Scales) -> dict[str, list[float]]:
    return {name: starts for name in names if (starts := declared(name).starts(scales))}
