"""Numerical settings. None of them is part of the model."""

from dataclasses import dataclass

from sdalgcp_dask.errors import InputError
from sdalgcp_dask.limits import whole_number

_RANGES = {
    "points_per_region": (1, 4096),
    "neighbours": (1, 200),
    "seed": (0, 2**63 - 1),
    "tile_size": (1, 10**7),
    "raster_tile": (8, 8192),
    "draws": (20, 100_000),
    "max_iterations": (1, 10_000),
    "threads": (1, 1024),
}
_AUTOMATIC = {"points_per_region", "neighbours", "tile_size", "threads"}


@dataclass(frozen=True, kw_only=True)
class Control:
    """Numerical settings. ``None`` chooses from the size of the problem.

    Only ``engine``, ``points_per_region``, ``neighbours`` and ``max_iterations`` can change the estimates. A stored fit
    is reused whatever the others are.

    Parameters
    ----------
    engine : {"auto", "dense", "sparse"}
        ``"auto"`` is dense on small lattices.
    points_per_region : int, optional
        Integration points in a region of median area. Larger regions get more.
    neighbours : int, optional
        The regions that the sparse engine conditions each region on.
    seed : int
        The seed of posterior draws and permutations.
    progress : bool, optional
        Whether to show progress. By default it shows on a terminal only.
    tile_size : int, optional
        Regions in one task. It changes no result.
    raster_tile : int
        The side of one task's raster window, in cells. It changes no result.
    draws : int
        Joint posterior draws behind surfaces, aggregates and residuals.
    max_iterations : int
        The most steps of the optimiser.
    threads : int, optional
        For the driver, and for the tasks when there is no cluster.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> control = sda.Control(points_per_region=16, draws=200)
    >>> fit = sda.fit(**sda.simulate(40).arguments, control=control)
    >>> fit.sample().sizes["draw"]
    200
    """

    engine: str = "auto"
    points_per_region: int | None = None
    neighbours: int | None = None
    seed: int = 0
    progress: bool | None = None
    tile_size: int | None = None
    raster_tile: int = 1024
    draws: int = 1000
    max_iterations: int = 100
    threads: int | None = None

    def __post_init__(self) -> None:
        if self.engine not in ("auto", "dense", "sparse"):
            raise InputError(f"engine must be 'auto', 'dense' or 'sparse', not {self.engine!r}.")
        if self.progress is not None and not isinstance(self.progress, bool):
            raise InputError(f"progress must be True, False or None, not {self.progress!r}.")
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is None and name in _AUTOMATIC:
                continue
            object.__setattr__(self, name, whole_number(name, value, low, high))
