"""The stage that keeps the polygons exactly as they came, to go out again with the results."""

import numpy as np
import shapely

from sdalgcp_dask.inputs.regions import Regions
from sdalgcp_dask.pipeline.fingerprint import fingerprint
from sdalgcp_dask.pipeline.records import Record
from sdalgcp_dask.pipeline.runner import Runner
from sdalgcp_dask.pipeline.stage import Stage

_OUTLINES_IN_TILE = 50_000


def _record(regions: Regions, tile: int) -> Record:
    shapes = shapely.to_wkb(regions.original[tile * _OUTLINES_IN_TILE : (tile + 1) * _OUTLINES_IN_TILE], byte_order=1)
    return Record({"wkb": np.frombuffer(b"".join(shapes), np.uint8), "sizes": np.fromiter(map(len, shapes), np.int64)})


def store_outlines(runner: Runner, regions: Regions) -> Stage:
    records = [_record(regions, tile) for tile in range(-(-len(regions) // _OUTLINES_IN_TILE))]
    return runner.put("outlines", fingerprint([each.arrays for each in records]), len(records), records.__getitem__)


def read_outlines(stage: Stage) -> np.ndarray:
    """Each polygon's well-known binary, as hexadecimal text."""
    texts = []
    for tile in range(stage.n_tiles):
        record = stage.read(tile)
        text, ends = record["wkb"].tobytes().hex(), (2 * np.cumsum(record["sizes"])).tolist()
        texts += [text[start:stop] for start, stop in zip([0, *ends[:-1]], ends, strict=True)]
    return np.array(texts, dtype=object)
