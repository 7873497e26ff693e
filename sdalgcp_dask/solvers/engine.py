"""What inference asks of a covariance, and the parts that the engines share.

The field has covariance ``K = R(phi) kron (sigma2 R_t(nu) + sigma2_persistent)`` over n regions and T times. It is seen
through independent Gaussian noise of precision ``W``, which is zero where nothing is observed, and
``P = (K + W^-1)^-1``. Derivatives are in the logarithm of each parameter.

If the parameters include ``REGIONAL``, then ``K`` and the field include an effect for each region.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.threads import cached_property
from sdalgcp_dask.covariance.lanes import LANES
from sdalgcp_dask.solvers.folding import FoldedSites, effect_products, effect_traces
from sdalgcp_dask.spec.components import COMPONENTS, FIELD_VARIANCES, PHI, REGIONAL, SIGMA2, Parameters, field_variance

SITE_AXES = ((0, 1), (0, 1))
DRAWS_IN_BATCH = 8
_VALUES_AT_ONCE = 4_000_000


class Breakdown(ArithmeticError):
    """The computation cannot be trusted at these parameters."""


def without_own_site(variance: Floats, precision: Floats) -> Floats:
    """Each cavity's variance, from the posterior's and the precision of its own site."""
    return variance / np.maximum(1 - precision * variance, 1e-14)


def column_batches(columns: Floats) -> Iterator[Floats]:
    """From columns (n, T, k), runs that are small enough to copy, each with time last."""
    count, times, width = columns.shape
    step = int(np.clip(_VALUES_AT_ONCE // (count * times), 1, max(LANES // times, 4)))
    return (np.moveaxis(columns[..., first : first + step], 1, 2) for first in range(0, width, step))


def products_in_time(left: Floats, right: Floats) -> Floats:
    """(T, T): summed over all axes but the last."""
    times = left.shape[-1]
    return left.reshape(-1, times).T @ right.reshape(-1, times)


@dataclass(frozen=True)
class Regression:
    """Columns ``Z`` (n, T, k) seen through the sites."""

    mean: Floats  # K P Z
    weighted: Floats  # P Z
    products: Floats  # Z' P Z


class Conditioned(ABC):
    """The methods that have a body suit an engine whose solves are cheap and whose variances are exact."""

    logdet: float  # of I + K W

    def __init__(self, prior: "Covariance", precision: Floats) -> None:
        self.prior = prior
        self.precision = precision

    @property
    def logdet_se(self) -> float:
        return 0.0

    @property
    @abstractmethod
    def variance(self) -> Floats:
        """(n, T): the diagonal of ``(K^-1 + W)^-1``."""

    @abstractmethod
    def logdet_gradient(self) -> dict[str, float]:
        """``trace(P dK)`` for each parameter of the field."""

    def noise_trace(self) -> float:
        """``trace(P)``."""
        return float((self.precision * (1 - self.precision * self.variance)).sum())

    @abstractmethod
    def smooth(self, data: Floats, start: Floats | None = None, tolerance: float = 1e-10) -> tuple[Floats, Floats]:
        """For columns (n, T, k): the mean ``K alpha``, and ``alpha = P data``.

        ``start`` is a guess at the mean, and ``tolerance`` the relative error that will do.
        """

    def regress(self, data: Floats, start: Floats | None, tolerance: float) -> Regression:
        """Smooth a response and its design, to ``tolerance`` standard errors. The products lack the response's row."""
        size = np.sqrt(self.precision.size) * self._magnification
        mean, weighted = self.smooth(data, start, float(np.clip(0.03 * tolerance / size, 1e-13, 1e-4)))
        design = np.ascontiguousarray(data[..., 1:])
        return Regression(mean, weighted, np.tensordot(design, weighted, SITE_AXES))

    def weighted_products(self, columns: Floats) -> Floats:
        """``Z' P Z``, roughly."""
        return np.tensordot(columns, self.smooth(columns, tolerance=1e-3 / self._magnification)[1], SITE_AXES)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws of the field less its mean, (n, T, count)."""
        layers = 3 if self.prior.regional else 2
        return self.deviations(rng.standard_normal((layers, *self.precision.shape, count)))

    def seeded_draws(self, seed: int, batches: int) -> Iterator[Floats]:
        """So many batches of ``DRAWS_IN_BATCH``."""
        rng = np.random.default_rng(seed)
        return (self.draw(rng, DRAWS_IN_BATCH) for _ in range(batches))

    def deviations(self, normals: Floats) -> Floats:
        """A ``draw`` from standard normals (2, n, T, k). Region effects take the first time of a third layer."""
        field = cast(Separable, self.prior).colour(normals[0])
        if self.prior.regional:
            field += np.sqrt(self.prior.regional) * normals[2, :, :1]
        spread = np.divide(1, np.sqrt(self.precision), out=np.zeros_like(self.precision), where=self.precision > 0)
        return field - self.smooth(field + spread[..., None] * normals[1], tolerance=1e-5)[0]

    @property
    def _magnification(self) -> float:
        """Of a solve's error, from the mean to alpha."""
        return float(1 + np.mean(self.precision * self.prior.variance))


class Covariance(Protocol):
    variance: Floats  # (n, 1): the diagonal of K
    spatial_variance: Floats  # the same without the region effects
    regional: float  # the variance of the region effects, or 0
    variance_inside: Floats  # of the fields about their mean in each region, sigma2 (1 - R_ii)
    inside_slopes: dict[str, Floats]  # its derivatives

    def condition(self, precision: Floats) -> Conditioned: ...

    def derivative_products(self, alpha: Floats) -> dict[str, Floats]:
        """``dK alpha`` (n, T) for each parameter."""

    def derivative_traces(self, columns: Floats) -> dict[str, float]:
        """``v' dK v`` for each parameter, summed over columns (n, T, k)."""


class Separable(Covariance, Protocol):
    """A product of a covariance in space and one in time, with any region effects."""

    variance_slope: Floats  # (n, 1): the derivative of its diagonal in log phi
    time: Floats  # (T, T): the correlation in time

    def colour(self, normals: Floats) -> Floats:
        """Turn standard normals (n, T, k) into draws of the field, without the region effects."""

    def in_space(self) -> "Separable":
        """The prior at one time, without the region effects."""


def inside_regions(parameters: Parameters, variance: Floats, slope: Floats) -> tuple[Floats, dict[str, Floats]]:
    """``variance_inside`` and its slopes, from the fields' variance in each region and its slope in log phi."""
    whole = field_variance(parameters)
    inside = whole - variance
    slopes = {name: inside * parameters[name] / whole for name in FIELD_VARIANCES if name in parameters}
    return inside, slopes | {PHI: -slope}


@dataclass(frozen=True)
class Corrections:
    """What a solver that is not exact has measured of its own error, at one point."""

    reference: Floats  # (n, T): the sites' precision there
    correction: Floats  # (n, T): true cavity variances over the solver's
    offset: Floats  # to add to its gradient, in units of the root of each parameter's information
    errors: Floats  # what is left: in the rates' SDs, then in the log of each parameter

    @classmethod
    def none_at(cls, reference: Floats) -> "Corrections":
        """These only hold the solver's approximation still."""
        return cls(reference, np.ones(reference.shape), np.zeros(0), np.zeros(0))


class Refiner(Protocol):
    """The dearer work that a solver offers if its usual answers are not exact."""

    def apply(self, prior: Any, corrections: Corrections, tau2: float) -> None: ...

    def measure(
        self, prior: Any, reference: Floats, names: tuple[str, ...], tau2: float, information: Floats, rough: bool
    ) -> Corrections:
        """For sites of this precision, and the parameters ``names``. ``rough`` corrections have no offset."""

    def logdet(self, posterior: Any) -> tuple[float, float]:
        """With its standard error."""

    def warnings(self, corrections: Corrections, labels: Mapping[str, str], errors: Floats) -> Iterator[str]:
        """Of what is left, beside the standard errors of the parameters' logs."""


def through_nugget(precision: Floats, tau2: float) -> Floats:
    """The precision with which sites see the field."""
    with np.errstate(divide="ignore"):
        return 1 / (1 / precision + tau2)


class Engine(Protocol):
    def prior(self, parameters: Parameters) -> Covariance: ...


@dataclass(frozen=True)
class TimeAxis:
    """The times of a fit. A spatial fit has one."""

    positions: Floats
    kappa: float = 0.5
    jitter: float = 1e-9
    has_chain: bool = True  # whether the exact smoother knows all the components

    @cached_property
    def _gaps(self) -> tuple[Floats, Ints]:
        """The distinct gaps, which even times have few of, and each pair's place among them."""
        return np.unique(np.abs(self.positions[:, None] - self.positions), return_inverse=True)

    def correlation(self, parameters: Parameters) -> tuple[Floats, dict[str, Floats]]:
        """The covariance in time (T, T) and its derivatives, all over the field's whole variance."""
        count = len(self.positions)
        if count == 1:
            return np.ones((1, 1)), {SIGMA2: np.ones((1, 1))}
        gaps, index = self._gaps
        index = index.reshape(count, count)
        slopes: dict[str, Floats] = {}
        for component in COMPONENTS:
            if component.in_time is not None and component.variance in parameters:
                value, by_range = component.in_time(gaps, parameters, self.kappa)
                share = parameters[component.variance] / field_variance(parameters)
                slopes[component.variance] = share * (value[index] + self.jitter * np.eye(count))
                slopes |= {name: share * slope[index] for name, slope in by_range.items()}
        return np.sum([slopes[name] for name in FIELD_VARIANCES if name in slopes], axis=0), slopes


ONE_TIME = TimeAxis(np.zeros(1))


class NoField:
    """The engine, and its prior, with no spatial field. ``K`` is zero unless there are region effects."""

    def __init__(self, count: int, regional: float = 0.0) -> None:
        self.regional = regional
        self.spatial_variance: Floats = np.zeros((count, 1))
        self.variance: Floats = self.spatial_variance + regional
        self.variance_slope: Floats = self.spatial_variance
        self.variance_inside: Floats = self.spatial_variance
        self.inside_slopes: dict[str, Floats] = {}
        self.time: Floats = np.ones((1, 1))

    def prior(self, parameters: Parameters) -> Covariance:
        return NoField(len(self.variance), parameters.get(REGIONAL, 0.0))

    def in_space(self) -> Separable:
        return NoField(len(self.variance))

    def condition(self, precision: Floats) -> Conditioned:
        return _NoConditioned(self, precision)

    def derivative_products(self, alpha: Floats) -> dict[str, Floats]:
        return effect_products(self.regional, alpha)

    def derivative_traces(self, columns: Floats) -> dict[str, float]:
        return effect_traces(self.regional, columns)

    def colour(self, normals: Floats) -> Floats:
        return np.zeros_like(normals)


class _NoConditioned(Conditioned):
    def __init__(self, prior: Covariance, precision: Floats) -> None:
        super().__init__(prior, precision)
        self._folded = FoldedSites(prior.regional, precision)
        self.logdet = self._folded.logdet

    @cached_property
    def variance(self) -> Floats:
        return np.zeros_like(self.precision) + self._folded.conditional

    def logdet_gradient(self) -> dict[str, float]:
        return {REGIONAL: self._folded.logdet_slope(np.zeros_like(self.precision))} if self.prior.regional else {}

    def smooth(self, data: Floats, start: Floats | None = None, tolerance: float = 0) -> tuple[Floats, Floats]:
        if not self.prior.regional:
            return np.zeros_like(data), self.precision[..., None] * data
        mean = np.repeat(self._folded.effects(data), data.shape[1], axis=1)
        return mean, self.precision[..., None] * (data - mean)
