"""The dense engine: every pair of regions, and LAPACK on ``I + W^1/2 K W^1/2``."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, lapack

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.threads import cached_property
from sdalgcp_dask.covariance.matern import jitter
from sdalgcp_dask.covariance.pair_table import Correlations
from sdalgcp_dask.solvers.engine import ONE_TIME, Breakdown, Conditioned, TimeAxis, inside_regions, products_in_time
from sdalgcp_dask.solvers.folding import effect_products, effect_traces
from sdalgcp_dask.spec.components import PHI, REGIONAL, SIGMA2, Parameters, field_variance


def triangle_pairs(start: int, stop: int) -> tuple[Ints, Ints]:
    """The pairs in a run of rows of the lower triangle, in the order that the engine expects."""
    rows = np.arange(start, stop)
    left = np.repeat(rows, rows + 1)
    return left, np.arange(len(left)) - (left * (left + 1) - start * (start + 1)) // 2


@dataclass(frozen=True)
class DenseEngine:
    count: int
    pairs: Correlations
    kappa: float
    time: TimeAxis = ONE_TIME
    threads: int = 1

    def prior(self, parameters: Parameters) -> "DenseCovariance":
        triangles = self.pairs.correlations(parameters[PHI], self.kappa, self.threads)
        space, slope = (self._symmetric(field_variance(parameters) * triangle) for triangle in triangles)
        return DenseCovariance(space, slope, self.time, parameters)

    def _symmetric(self, triangle: Floats) -> Floats:
        matrix = np.empty((self.count, self.count))
        lower = np.tri(self.count, dtype=bool)
        matrix[lower] = matrix.T[lower] = triangle
        matrix[np.diag_indices(self.count)] *= 1 + jitter(self.kappa)
        return matrix


def _kron_product(space: Floats, time: Floats, columns: Floats) -> Floats:
    """``(space kron time) columns`` for columns (n, T, k)."""
    return time @ (space @ columns.reshape(len(space), -1)).reshape(columns.shape)


class DenseCovariance:
    def __init__(self, space: Floats, space_slope: Floats, axis: TimeAxis, parameters: Parameters) -> None:
        self.space = space
        self.parameters = parameters
        time, time_slopes = axis.correlation(parameters)
        self.time = time
        self.regional = regional = parameters.get(REGIONAL, 0.0)
        self.spatial_variance: Floats = np.diag(space)[:, None]
        self.variance: Floats = self.spatial_variance + regional
        self.variance_slope: Floats = np.diag(space_slope)[:, None]
        self.variance_inside, self.inside_slopes = inside_regions(
            parameters, self.spatial_variance, self.variance_slope
        )
        self.derivatives = {name: (space, slope) for name, slope in time_slopes.items()} | {PHI: (space_slope, time)}

    @cached_property
    def matrix(self) -> Floats:
        if len(self.time) == 1 and not self.regional:
            return self.space
        matrix = np.kron(self.space, self.time)
        regions = np.arange(len(self.space))
        matrix.reshape(len(regions), len(self.time), len(regions), -1)[regions, :, regions] += self.regional
        return matrix

    @cached_property
    def _roots(self) -> list[Floats]:
        # The symmetric root is unique, so draws do not depend on the signs that LAPACK gives eigenvectors.
        spectra = [np.linalg.eigh(matrix) for matrix in (self.space, self.time)]
        return [(vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T for values, vectors in spectra]

    def condition(self, precision: Floats) -> "DenseConditioned":
        return DenseConditioned(self, precision)

    def derivative_products(self, alpha: Floats) -> dict[str, Floats]:
        products = {name: space @ alpha @ time for name, (space, time) in self.derivatives.items()}
        return products | effect_products(self.regional, alpha)

    def derivative_traces(self, columns: Floats) -> dict[str, float]:
        series = np.ascontiguousarray(np.moveaxis(columns, 1, 2))
        traces = {
            name: float(np.vdot(products_in_time(series, np.tensordot(space, series, 1)), time))
            for name, (space, time) in self.derivatives.items()
        }
        return traces | effect_traces(self.regional, columns)

    def in_space(self) -> "DenseCovariance":
        return DenseCovariance(
            self.space, self.derivatives[PHI][0], ONE_TIME, {SIGMA2: field_variance(self.parameters)}
        )

    def colour(self, normals: Floats) -> Floats:
        return _kron_product(self._roots[0], self._roots[1], normals)


class DenseConditioned(Conditioned):
    prior: DenseCovariance

    def __init__(self, prior: DenseCovariance, precision: Floats) -> None:
        super().__init__(prior, precision)
        self._shape = precision.shape
        self._root = root = np.sqrt(precision).ravel()
        scaled = prior.matrix * root[:, None]
        scaled *= root
        scaled[np.diag_indices(len(root))] += 1
        self._factor, failed = lapack.dpotrf(scaled.T, lower=True, overwrite_a=True)
        if failed:
            raise Breakdown("the covariance is not positive definite")
        self.logdet = float(2 * np.log(np.diag(self._factor)).sum())
        self._inverse_factor = lapack.dtrtri(self._factor, lower=True)[0]

    @cached_property
    def variance(self) -> Floats:
        covariance = self.prior.matrix
        root = self._root
        inverse = self._inverse_factor
        # The quick form cancels where the data say little.
        weak = root**2 * np.diag(covariance) < 1e-5
        variance = (1 - np.einsum("ij,ij->j", inverse, inverse)) / np.where(weak, 1, root**2)
        explained = inverse @ (covariance[weak] * root).T
        variance[weak] = np.diag(covariance)[weak] - np.einsum("ij,ij->j", explained, explained)
        return np.maximum(variance, 0).reshape(self._shape)

    def logdet_gradient(self) -> dict[str, float]:
        """``trace((K + W^-1)^-1 dK)``, from one triangle of the symmetric inverse."""
        half = lapack.dlauum(self._inverse_factor, lower=True)[0].T
        half *= self._root[:, None]
        half *= self._root
        half[np.diag_indices(len(half))] /= 2
        blocks = half.reshape(*self._shape, *self._shape)
        gradient = {
            name: 2 * float(np.vdot(np.einsum("itjs,ij->ts", blocks, space), time))
            for name, (space, time) in self.prior.derivatives.items()
        }
        if self.prior.regional:
            gradient[REGIONAL] = 2 * self.prior.regional * float(np.einsum("itis->", blocks))
        return gradient

    def smooth(self, data: Floats, start: Floats | None = None, tolerance: float = 0) -> tuple[Floats, Floats]:
        root = self._root[:, None]
        solved = cho_solve((self._factor, True), root * data.reshape(len(root), -1), check_finite=False)
        alpha = (root * solved).reshape(data.shape)
        mean = _kron_product(self.prior.space, self.prior.time, alpha)
        if self.prior.regional:
            mean += self.prior.regional * alpha.sum(axis=1, keepdims=True)
        return mean, alpha
