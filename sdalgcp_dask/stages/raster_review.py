"""Whether a raster's masks, valid range and packed fills change any of its cells.

A raster that they leave as it is keeps its plain coding, and so the key that it has in stores of format 1.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.covariates import fill_values
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.raster_values import CellCoding, Packing
from sdalgcp_dask.inputs.rasters import Raster
from sdalgcp_dask.stages.raster_runs import Run, blocks_of, map_runs
from sdalgcp_dask.store.keys import fingerprint

_MOST_VALUES = 64  # more than a raster can have of undeclared fills


@dataclass(frozen=True)
class Review:
    coding: CellCoding
    digests: list[str] | None = None  # of each run under that coding, if they have been made
    corrections: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Comparison:
    """One run under the plain coding and under the full one."""

    plain_digest: str
    digest: str
    has_values: bool
    is_altered: bool  # a cell has another number, or has one where it had none
    dropped: Floats  # the first distinct values of the cells that become missing
    plain_surveys: list[dict[str, Any]]
    packed_surveys: list[dict[str, Any]]


def review_cells(runner: Runner, raster: Raster, runs: tuple[Run, ...]) -> Review:
    coding = raster.declared
    if coding == raster.plain:
        return Review(coding)

    def compare(coding: CellCoding) -> list[_Comparison]:
        return map_runs(runner, raster, runs, _compare, raster.plain, coding)

    what = f"The raster {raster.name!r}"
    remarks: tuple[str, ...] = ()
    found = compare(coding)
    if coding.valid is not None and not any(run.has_values for run in found):
        # Attributes outlive arithmetic, so a range that no cell meets is from before a change of units.
        remarks = (range_ignored(raster.name, coding.valid),)
        coding = replace(coding, valid=None)
        found = compare(coding)
    if (packing := coding.stored_packing) is not None and (codes := _packed_fills(found, packing)):
        coding = replace(coding, codes=(*coding.codes, *codes), tolerance=abs(packing.scale) / 2)
        found = compare(coding)
    if not _changes_values(found, raster.is_population):
        return Review(raster.plain, [run.plain_digest for run in found], remarks=remarks)
    if coding.valid is not None:
        remarks = (f"{what} has the valid range {_shown(coding.valid)}: any cell outside it is read as missing.",)
    if coding.masked and raster.band is not None and raster.band.alpha is not None:
        remarks += (f"{what} has an alpha band, number {raster.band.alpha}: cells where that is 0 are missing.",)
    causes = " and ".join(_causes(coding, raster.plain))
    return Review(coding, [run.digest for run in found], (f"{what} is now read with {causes}.",), remarks)


def range_ignored(name: str, valid: tuple[float, float]) -> str:
    return f"The raster {name!r} has no cell in its valid range, {_shown(valid)}, so that range is ignored."


def _shown(valid: tuple[float, float]) -> str:
    return f"{valid[0]:.5g} to {valid[1]:.5g}"


def _compare(run: Run, stored: np.ndarray, hidden: Bools | None, plain: CellCoding, full: CellCoding) -> _Comparison:
    before = blocks_of(run, plain.decode(stored))
    after = blocks_of(run, full.decode(stored, hidden))
    pairs = [(before[name], after[name], np.isnan(after[name])) for name in before]
    dropped = np.unique(np.concatenate([old[missing] for old, _, missing in pairs]))
    packing = full.stored_packing
    return _Comparison(
        plain_digest=fingerprint(before),
        digest=fingerprint(after),
        has_values=not all(missing.all() for _, _, missing in pairs),
        is_altered=any(((old != new) & ~missing).any() for old, new, missing in pairs),
        dropped=dropped[:_MOST_VALUES],
        plain_surveys=[fill_values.survey(block) for block in before.values()],
        packed_surveys=[fill_values.survey(packing.pack(block)) for block in after.values()] if packing else [],
    )


def _packed_fills(found: list[_Comparison], packing: Packing) -> list[float]:
    """The values of the stored numbers, such as -32768, that are fills although nothing declares them."""
    surveys = [survey for run in found for survey in run.packed_surveys]
    return [fill * packing.scale + packing.offset for fill in fill_values.packed_fills(surveys)]


def _changes_values(found: list[_Comparison], is_population: bool) -> bool:
    dropped = np.concatenate([run.dropped for run in found])
    fill_values.blank(dropped, fill_values.undeclared_fills(each for run in found for each in run.plain_surveys))
    # A missing cell of a population holds nobody.
    unchanged = np.isnan(dropped) | (is_population & (dropped == 0))
    return any(run.is_altered for run in found) or not unchanged.all()


def _causes(coding: CellCoding, plain: CellCoding) -> list[str]:
    causes = {
        "its mask or alpha band": coding.masked,
        "the nodata of its own band": set(coding.fills) != set(plain.fills),
        "its valid range": coding.valid is not None,
        "its packed fill value": bool(coding.codes),
        "its integers unsigned": coding.unsigned,
    }
    return [cause for cause, applies in causes.items() if applies]
