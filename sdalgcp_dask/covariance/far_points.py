"""Sixteen points that stand for a region when it is seen from afar.

They lie on a grid whose lines are the Gauss nodes of the region's two marginals, with masses that keep every moment up
to the fourth degree. The error in a correlation then falls as the fifth power of radius over distance, at any range.
"""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints, kernel
from sdalgcp_dask.geometry.point_table import PointTable

_LINES = 4
_FAR = 3.0  # radii, where a radius is the fifth root of the mean fifth power
_CLEAR = 1.5  # times the distance to the outermost point
_FAIR_SHARE = 1 / (2 * np.pi)  # of the variance; irrational, so that no lattice ties with it
_NEGLIGIBLE = 1e-4  # a ratio of variances


@dataclass(frozen=True)
class _Shapes:
    """Of n regions, in two uncorrelated coordinates of variance 1 that span each one's plane."""

    outermost: Floats  # (n,): the longest distance from the centre
    radius: Floats  # (n,)
    has_grid: Bools  # (n,): a region that is too thin or too curved has none
    axes: Floats  # (n, 2, 3): a step of 1 in each coordinate
    recurrences: Floats  # (n, 2, 4, 4): the lower Jacobi matrix of each coordinate's orthonormal polynomials
    moments: Floats  # (n, 4, 4): the means of those polynomials' products

    @classmethod
    def of(cls, points: PointTable) -> "_Shapes":
        count = len(points)
        tables = [np.zeros((count, *shape)) for shape in ((2, 3), (2, _LINES, _LINES), (_LINES, _LINES))]
        shapes = cls(np.zeros(count), np.zeros(count), np.zeros(count, bool), *tables)
        _describe(points.offsets, points.position, points.weight, points.centres, *vars(shapes).values())
        return shapes

    def grids(self, centres: Floats) -> PointTable:
        """By Golub and Welsch's method."""
        nodes, vectors = np.linalg.eigh(self.recurrences)
        to_masses = vectors * vectors[:, :, :1]
        masses = to_masses[:, 0].transpose(0, 2, 1) @ self.moments @ to_masses[:, 1]
        steps = self.axes.transpose(2, 0, 1)[..., None] * nodes
        position = centres.T[..., None, None] + steps[:, :, 0, :, None] + steps[:, :, 1, None, :]
        return PointTable(_LINES**2 * np.arange(len(centres) + 1), position.reshape(3, -1), masses.ravel())


def with_far_points(points: PointTable, left: Ints, right: Ints) -> tuple[PointTable, Ints, Ints]:
    """The same pairs on a table of their own, in which a region that is far from its partner has its few points."""
    is_used = np.zeros(len(points), bool)
    is_used[left] = is_used[right] = True
    own = points.take(np.flatnonzero(is_used))
    place = np.cumsum(is_used) - 1
    left = place[left]
    right = place[right]
    shapes = _Shapes.of(own)
    far = np.where(shapes.has_grid, np.maximum(_FAR * shapes.radius, _CLEAR * shapes.outermost), np.inf)
    distance = np.sqrt(sum((axis[left] - axis[right]) ** 2 for axis in own.centres.T))
    left_is_far = distance - shapes.outermost[right] > far[left]
    right_is_far = distance - shapes.outermost[left] > far[right]
    return own.followed_by(shapes.grids(own.centres)), left + len(own) * left_is_far, right + len(own) * right_is_far


@kernel
def _describe(
    offsets: Ints,
    position: Floats,
    weight: Floats,
    centres: Floats,
    outermost: Floats,
    radius: Floats,
    has_grid: Bools,
    axes: Floats,
    recurrences: Floats,
    moments: Floats,
) -> None:
    """Fill the fields of ``_Shapes``."""
    for region in range(len(centres)):
        start = offsets[region]
        mass = weight[start : offsets[region + 1]]
        deviations = np.empty((3, len(mass)))
        fifth_power = 0.0
        for point in range(len(mass)):
            square = 0.0
            for axis in range(3):
                deviations[axis, point] = position[axis, start + point] - centres[region, axis]
                square += deviations[axis, point] ** 2
            outermost[region] = max(outermost[region], np.sqrt(square))
            fifth_power += mass[point] * square**2 * np.sqrt(square)
        radius[region] = fifth_power ** (1 / 5)
        along = np.ones((_LINES, len(mass)))
        across = np.ones((_LINES, len(mass)))
        has_grid[region] = (
            len(mass) > _LINES**2
            and _fill_plane(mass, deviations, along[1], across[1], axes[region])
            and _fill_polynomials(mass, along, recurrences[region, 0])
            and _fill_polynomials(mass, across, recurrences[region, 1])
        )
        for row in range(_LINES * has_grid[region]):
            for column in range(_LINES):
                moments[region, row, column] = _mean_product(mass, along[row], across[column])


@kernel
def _fill_plane(mass: Floats, deviations: Floats, along: Floats, across: Floats, axes: Floats) -> bool:
    """Take two coordinates out of ``deviations``, and say whether they leave nothing.

    The principal axes of a square are set by rounding. So each coordinate is the table's first axis with fair spread.
    """
    variances = np.empty(3)
    whole = 0.0
    for step, coordinate in enumerate((along, across)):
        for axis in range(3):
            variances[axis] = _mean_product(mass, deviations[axis], deviations[axis])
        total = variances[0] + variances[1] + variances[2]
        whole = max(whole, total)
        if total <= _NEGLIGIBLE * whole:
            return False
        chosen = 0
        while variances[chosen] < _FAIR_SHARE * total:
            chosen += 1
        for point in range(len(mass)):
            coordinate[point] = deviations[chosen, point] / np.sqrt(variances[chosen])
        for axis in range(3):
            axes[step, axis] = _take_out(mass, coordinate, deviations[axis])
    left_over = 0.0
    for axis in range(3):
        left_over += _mean_product(mass, deviations[axis], deviations[axis])
    return bool(left_over < _NEGLIGIBLE * whole)


@kernel
def _fill_polynomials(mass: Floats, polynomials: Floats, jacobi: Floats) -> bool:
    """Carry on from the first two, and say whether the points have enough distinct places for all."""
    jacobi[1, 0] = 1
    raised = np.empty(len(mass))
    for degree in range(1, _LINES):
        for point in range(len(mass)):
            raised[point] = polynomials[1, point] * polynomials[degree, point]
        _take_out(mass, polynomials[degree - 1], raised)
        jacobi[degree, degree] = _take_out(mass, polynomials[degree], raised)
        if degree + 1 < _LINES:
            variance = _mean_product(mass, raised, raised)
            if variance < _NEGLIGIBLE:
                return False
            jacobi[degree + 1, degree] = np.sqrt(variance)
            for point in range(len(mass)):
                polynomials[degree + 1, point] = raised[point] / np.sqrt(variance)
    return True


@kernel
def _take_out(mass: Floats, unit: Floats, values: Floats) -> float:
    """Leave the residuals of a regression on ``unit``, whose mean square is 1. Returns the slope."""
    slope = _mean_product(mass, unit, values)
    for point in range(len(mass)):
        values[point] -= slope * unit[point]
    return slope


@kernel
def _mean_product(mass: Floats, first: Floats, second: Floats) -> float:
    total = 0.0
    for point in range(len(mass)):
        total += mass[point] * first[point] * second[point]
    return total
