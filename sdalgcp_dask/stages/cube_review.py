"""The pass that hashes each slab of a cube and looks for undeclared fills, and the receipts that spare it."""

import os
from dataclasses import dataclass
from itertools import product

import numpy as np

from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.raster_files import RasterFile
from sdalgcp_dask.inputs.raster_values import CellCoding
from sdalgcp_dask.inputs.rasters import Raster, SlabReview
from sdalgcp_dask.stages.cube_slabs import OnSlab, Slab, fold_cube, run_cells, slabs_of
from sdalgcp_dask.stages.raster_review import Survey, joined, settle, survey
from sdalgcp_dask.stages.raster_runs import Run
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.stage import Stage

RECEIPTS = "receipts"


@dataclass(frozen=True)
class _Survey(OnSlab):
    coding: CellCoding

    def absorb(self, state: Survey | None, stored: np.ndarray, first: int) -> Survey:
        found = survey(self.run, stored, None, self.coding)
        return {name: (state or {}).get(name, []) + found[name] for name in found}

    def finish(self, state: Survey) -> Survey:
        return joined([state])


def cube_key(runner: Runner, raster: Raster, runs: tuple[Run, ...]) -> str:
    """A fingerprint of the steps that are used. It writes nothing, and settles the coding and the slabs' keys."""
    assert raster.schedule is not None
    timing = raster.schedule.timing
    slabs = slabs_of(raster, runs)
    states = _file_stamps(raster, slabs)
    stamps: list[str | None] = []

    def look(coding: CellCoding) -> list[Survey]:
        stamps[:] = [state and fingerprint(state, runs, coding) for state in states]
        return _survey(runner, raster, runs, slabs, stamps, coding)

    found = settle(raster, look)
    reading = timing.resample, raster.coding and raster.coding.codes, raster.fills
    raster.slabs = []
    for slab, stamp, own in zip(slabs, stamps, found, strict=True):
        sizes = [stop - first for first, stop in slab]
        raster.slabs.append(SlabReview(fingerprint(raster.grid, runs, own["digests"], sizes, reading), stamp, own))
    return fingerprint([slab.key for slab in raster.slabs], timing, raster.per_area)


def _survey(
    runner: Runner,
    raster: Raster,
    runs: tuple[Run, ...],
    slabs: list[Slab],
    stamps: list[str | None],
    coding: CellCoding,
) -> list[Survey]:
    """What each slab holds: from the receipt of its stamp, or else from its cells."""
    found = {}
    for index, stamp in enumerate(stamps):
        if stamp is not None and (receipt := Stage(runner.store, RECEIPTS, stamp, 1)).is_intact():
            found[index] = receipt.read(0).attrs
    unread = [index for index in range(len(slabs)) if index not in found]
    folds = [_Survey(slabs[index], run, run_cells(raster, run), coding) for index in unread for run in runs]
    results = fold_cube(runner, "checksums", raster, folds)
    for place, index in enumerate(unread):
        found[index] = joined(results[place * len(runs) :][: len(runs)])
    return [found[index] for index in range(len(slabs))]


def _file_stamps(raster: Raster, slabs: list[Slab]) -> list[str | None]:
    """For a Zarr folder, a hash of the state of the files that hold each slab. Any write to a file changes it."""
    import zarr

    source = raster.source
    if not isinstance(source, RasterFile) or not os.path.isdir(source.path):
        return [None] * len(slabs)
    assert raster.order is not None
    with source.open() as opened:
        folder = os.path.join(source.path, str(opened.name))
        array = zarr.open_array(folder, mode="r")
        dims = getattr(array.metadata, "dimension_names", None) or array.attrs["_ARRAY_DIMENSIONS"]
        time = list(dims).index(opened.dims[0])  # type: ignore[arg-type]
    sizes = array.shards or array.chunks
    every = [range(-(-length // size)) for length, size in zip(array.shape, sizes, strict=True)]
    layout = repr([(key, value) for key, value in sorted(array.metadata.to_dict().items()) if key != "shape"])
    stamps: list[str | None] = []
    for slab in slabs:
        steps = np.concatenate([raster.order[first:stop] for first, stop in slab])
        chunks = product(*every[:time], np.unique(steps // sizes[time]).tolist(), *every[time + 1 :])
        states = [_state(os.path.join(folder, array.metadata.encode_chunk_key(chunk))) for chunk in chunks]
        # A file system that keeps whole seconds could hide a second write.
        is_precise = all(state[-1] % 10**9 for state in states if state)
        stamps.append(fingerprint(folder, layout, raster.grid, steps, states) if is_precise else None)
    return stamps


def _state(path: str) -> tuple[int, ...]:
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return ()  # Zarr stores no chunk that holds only the fill value.
    return status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns
