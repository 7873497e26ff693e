"""Numerical settings. None of them is part of the model."""

from dataclasses import dataclass
from typing import Annotated, Literal

from sdalgcp_dask.core.settings import Flag, Settings, whole


@dataclass(frozen=True, kw_only=True)
class Control(Settings):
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

    engine: Literal["auto", "dense", "sparse"] = "auto"
    points_per_region: Annotated[int, whole(1, 4096)] | None = None
    neighbours: Annotated[int, whole(1, 200)] | None = None
    seed: Annotated[int, whole(0, 2**63 - 1)] = 0
    progress: Flag | None = None
    tile_size: Annotated[int, whole(1, 10**7)] | None = None
    raster_tile: Annotated[int, whole(8, 8192)] = 1024
    draws: Annotated[int, whole(20, 100_000)] = 1000
    max_iterations: Annotated[int, whole(1, 10_000)] = 100
    threads: Annotated[int, whole(1, 1024)] | None = None
