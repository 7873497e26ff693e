"""A Matern field on a grid of any size, made from its spectrum alone, so that it can test the engines.

The spectrum is split into bands. Each band is white noise smoothed by a short kernel, on a grid four times
coarser than the one before, and is interpolated onto the finer grid. No kernel is long, so nothing wraps round,
any range is allowed, and the finest grid comes in strips that need little memory.
"""

from collections.abc import Iterator
from math import ceil

import numpy as np
from scipy import fft

from sdalgcp_dask.core.arrays import Floats

_RATIO = 4  # between the cells of successive grids
_CUTOFF = 0.2  # radians a cell; slower waves go to the next grid
_REACH = 64  # a kernel's radius, in cells
_STRIP = 896  # rows


def matern_field(shape: tuple[int, int], phi: float, kappa: float, rng: np.random.Generator) -> Floats:
    return np.concatenate(list(matern_strips(shape, phi, kappa, rng)))


def matern_strips(
    shape: tuple[int, int], phi: float, kappa: float, rng: np.random.Generator, *, finest: bool = True
) -> Iterator[Floats]:
    """Successive rows of a field with variance 1 at the cells' centres. ``phi`` is in cells."""
    rows, cols = shape
    coarse = None
    if not _is_short(phi, kappa):
        coarse_shape = (ceil(rows / _RATIO) + 3, ceil(cols / _RATIO) + 3)
        coarse = np.concatenate(list(matern_strips(coarse_shape, phi / _RATIO, kappa, rng, finest=False)))
    margin = 2 * _REACH
    size = [fft.next_fast_len(side + margin, real=True) for side in (min(rows, _STRIP), cols)]
    response = fft.rfft2(_kernel(phi, kappa, finest).astype(np.float32), size)
    noise = rng.standard_normal((margin, cols + margin), dtype=np.float32)
    for top in range(0, rows, _STRIP):
        height = min(_STRIP, rows - top)
        fresh = rng.standard_normal((height, cols + margin), dtype=np.float32)
        noise = np.concatenate([noise[-margin:], fresh])
        smoothed = fft.irfft2(fft.rfft2(noise, size) * response, size)
        strip = smoothed[margin : margin + height, margin : margin + cols]
        if coarse is not None:
            block = coarse[top // _RATIO : ceil((top + height) / _RATIO) + 3]
            widened = _refine(block.T)[:cols].T.copy()
            strip = strip + _refine(widened)[:height]
        yield strip


def _is_short(phi: float, kappa: float) -> bool:
    """Whether the kernel of the whole remaining spectrum dies out within its reach."""
    return min(np.sqrt(2 * kappa), 1.2) / phi * _REACH > 10


def _kernel(phi: float, kappa: float, finest: bool) -> Floats:
    """The moving average that gives this grid's band of the spectrum."""
    wave = 2 * np.pi * fft.fftfreq(2 * _REACH + 1)
    rate2 = 2 * kappa / phi**2

    def density(across: Floats, up: Floats) -> Floats:
        return 4 * np.pi * kappa / rate2 * (1 + np.add.outer(up**2, across**2) / rate2) ** -(kappa + 1)

    speed = np.hypot.outer(wave, wave)
    power = density(wave, wave)
    if not finest:
        power *= np.exp(-((speed / (_CUTOFF * _RATIO)) ** 8))
    if not _is_short(phi, kappa):
        power *= -np.expm1(-((speed / _CUTOFF) ** 8))
    if finest:
        # Waves too fast for the grid fold back onto it; those beyond the nearest folds are white noise.
        folds = 2 * np.pi * np.arange(-3, 4)
        power += sum(density(wave + i, wave + j) for i in folds for j in folds if i or j)
        power += (1 + 4 * np.pi * len(folds) ** 2 / rate2) ** -kappa
    return fft.fftshift(fft.ifft2(np.sqrt(power)).real)


def _refine(values: Floats) -> Floats:
    """Cubic interpolation between rows, leaving out the first and last intervals."""
    count = len(values) - 3
    fine = np.empty((count * _RATIO, values.shape[1]), dtype=values.dtype)
    for step in range(_RATIO):
        t = step / _RATIO
        weights = (
            -t * (t - 1) * (t - 2) / 6,
            (t + 1) * (t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t + 1) * t * (t - 1) / 6,
        )
        fine[step::_RATIO] = sum(weight * values[k : k + count] for k, weight in enumerate(weights))
    return fine
