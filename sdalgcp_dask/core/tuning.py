"""Thresholds that tests and studies change, to take a large map's path on a small one. They are in no key."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass(slots=True)
class Tuning:
    most_with_all_points: float = 2000  # regions, up to which far pairs too are summed over all their points
    most_block_work: float = 3e6  # n T^3, past which the engine for long series takes over
    most_chain_work: float = 1e10  # T n^3, past which probes calibrate that engine
    chain_times: int = 500  # from which a series is solved exactly, as a chain
    chain_times_per_region: int = 6  # which that needs too
    most_in_matrix: int = 800  # regions for which one dense inverse costs less than nested solves
    probe_error: float = 0.06  # in the SDs of rates, at the 99th centile
    most_probe_batches: int = 256  # in one calibration
    vague_sd: float = 0.2  # of a logarithm, beyond which its posterior is no longer Gaussian
    sites_in_patch: int = 16_384  # unless that leaves too few regions
    regions_in_patch: int = 2048  # at least, since its halo costs time and its edges lose information
    cells_for_a_pilot: int = 400_000  # of a joint model in modes, from which pilots pay without patches
    regions_in_pilot: int = 300  # at least
    least_information: float = 100.0  # at which patches vouch for the curvature
    welded_polygons: int = 2000  # the plain union of fewer takes a few seconds at most

    worth_a_thread: float = 4e5  # about a millisecond of an incomplete factor's work
    probed_in_tasks: int = 100_000  # sites at which a probe outweighs its task
    largest_table: float = 8e8  # bytes of pairs that the driver holds
    most_in_point_table: int = 50_000  # regions whose points the driver reads whole
    regions_in_task: int = 16_384  # whose neighbours or regressions one task finds
    times_in_task: int = 64  # of a raster
    draws_in_task: int = 4_000_000  # values: pieces or regions by times by draws
    summarised_sites: int = 50_000  # in one task
    summaries_at_once: int = 128  # tasks whose rows the driver holds
    cells_at_once: int = 2**22  # read from a cube
    overlaps_at_once: int = 2**21  # of polygons with cells
    fetched_at_once: int = 2**28  # bytes of a surface, for workers that cannot write it

    most_eager_draws: int = 20_000_000  # values in one variable of a fit over time
    most_eager_sites: int = 1_000_000  # in a result that is computed at once
    sites_in_chunk: int = 250_000  # of a larger result
    bytes_of_a_set: int = 2**28  # up to which its fits keep all their arrays, as a single fit does
    most_held: int = 4096  # values in an array that a larger set keeps in memory
    most_area_times: int = 2_000_000  # in an atlas: about 70 MB, which a browser still opens
    seconds_between_checks: float = 10  # of a cluster whose next result has not come
    system_root: str = "/"  # under which control groups are read


TUNING = Tuning()


@contextmanager
def tuned(**changes: Any) -> Iterator[None]:
    """Change thresholds for a while, in every thread of this process and in no other process."""
    before = {name: getattr(TUNING, name) for name in changes}
    try:
        for name, value in changes.items():
            setattr(TUNING, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(TUNING, name, value)
