"""What a pass over a raster's cells settles: their hash, the fills that nothing declares, and a stale valid range."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sdalgcp_dask.arrays import Bools
from sdalgcp_dask.covariates import fill_values
from sdalgcp_dask.inputs.raster_values import CellCoding
from sdalgcp_dask.inputs.rasters import Raster
from sdalgcp_dask.stages.raster_runs import Run, blocks_of
from sdalgcp_dask.store.keys import fingerprint

Survey = dict[str, list[Any]]  # plain enough to be stored as JSON


def survey(run: Run, stored: np.ndarray, hidden: Bools | None, coding: CellCoding) -> Survey:
    """Of one run, over (y, x) or (time, y, x)."""
    values = replace(coding, valid=None).decode(stored, hidden)
    invalid = coding.is_invalid(values)
    values[invalid] = np.nan
    blocks = blocks_of(run, values).values()
    packing = coding.stored_packing
    return {
        "digests": [fingerprint(blocks_of(run, step)) for step in values.reshape(-1, *values.shape[-2:])],
        "totals": np.nansum(values, axis=(-2, -1), dtype=float).ravel().tolist(),
        "invalid": [int(invalid.sum())],
        "plain": [fill_values.survey(block) for block in blocks],
        "packed": [fill_values.survey(packing.pack(block)) for block in blocks] if packing else [],
    }


def joined(parts: Sequence[Survey]) -> Survey:
    ranges = {name: [fill_values.joined(each for part in parts for each in part[name])] for name in ("plain", "packed")}
    invalid = sum(count for part in parts for count in part["invalid"])
    return ranges | {"digests": [fingerprint([part["digests"] for part in parts])], "invalid": [invalid]}


def settle(raster: Raster, look: Callable[[CellCoding], list[Survey]]) -> list[Survey]:
    """Set the raster's coding, fills and remarks from the surveys that ``look`` makes, and return the last of those."""
    coding = raster.declared
    whole = joined(found := look(coding))
    if coding.valid is not None and (invalid := whole["invalid"][0]):
        what = f"the raster {raster.name!r}"
        limits = f"valid range, {coding.valid[0]:.5g} to {coding.valid[1]:.5g}"
        raster.remarks = (f"{invalid:,} cells of {what} are outside its {limits}, and are read as missing.",)
        if np.isnan(whole["plain"][0]["range"][0]):
            # Attributes outlive arithmetic, so a range that no cell meets is from before a change of units.
            raster.remarks = (f"No cell of {what} is in its {limits}, so that range is ignored.",)
            coding = replace(coding, valid=None)
            whole = joined(found := look(coding))
    if (packing := coding.stored_packing) is not None and (packed := fill_values.packed_fills(whole["packed"])):
        codes = (fill * packing.scale + packing.offset for fill in packed)
        coding = replace(coding, codes=(*coding.codes, *codes), tolerance=abs(packing.scale) / 2)
    raster.coding = coding
    raster.fills = fill_values.undeclared_fills(whole["plain"])
    return found
