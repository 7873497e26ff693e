"""What a workflow can write. A new output is an entry here, a writer, and a check if it can be refused early."""

from collections.abc import Callable
from dataclasses import dataclass

from sdalgcp_dask.cli import output_checks as checks
from sdalgcp_dask.cli import output_writers as writers
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.results.files import SURFACE_SUFFIXES, TABLE_SUFFIXES
from sdalgcp_dask.results.protection import HIDE_BELOW

_CSV = (".csv",)
_IMAGES = (".png", ".pdf", ".svg")
_PAGES = (".html", ".htm")
_RISKS = ("thresholds", "reference")
_NEW_TIMES = ("forecast_table", "forecast_rasters")
_RESULTS = (*TABLE_SUFFIXES, ".nc")


@dataclass(frozen=True)
class Kind:
    """``write`` takes a fit, a path, and the keys that are given. If it ``gathers``, it takes ``{label: fit}``."""

    write: Callable[..., None]
    suffixes: tuple[str, ...]
    settings: tuple[str, ...] = ()  # the keys of [output] that it follows
    own: tuple[str, ...] = ()  # the keys that only its own table can have
    needs: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()  # the keys that name a column of the input
    check: Callable[[checks.Options, Request], None] | None = None
    hide_below: int = 0  # unless the workflow says
    gathers: bool = False
    compares: bool = False  # one file holds all the models, whatever its path


KINDS = {
    "params": Kind(writers.params, _CSV),
    "regions": Kind(writers.regions, TABLE_SUFFIXES, (*_RISKS, "standard", "counts")),
    "baselines": Kind(writers.baselines, _CSV, check=checks.baselines),
    "effects": Kind(writers.effects, _CSV, own=("variable", "at", "reference", "where"), check=checks.effects),
    "scenario": Kind(writers.scenario, _RESULTS, own=("changes",), needs=("changes",), check=checks.scenario),
    "forecast": Kind(writers.forecast, TABLE_SUFFIXES, (*_RISKS, *_NEW_TIMES), needs=("forecast_table",)),
    # Outputs are written in this order, and the report and the comparison show the scores that these leave.
    "cross_validation": Kind(
        writers.cross_validation, _RESULTS, own=("folds", "by"), columns=("by",), check=checks.cross_validation
    ),
    "backtest": Kind(
        writers.backtest,
        (".csv", ".nc"),
        own=("origins", "horizon", "window", "refit"),
        needs=("origins",),
        check=checks.backtest,
    ),
    "map": Kind(writers.risk_map, _IMAGES, ("reference",)),
    "surface": Kind(writers.surface, SURFACE_SUFFIXES, (*_RISKS, "resolution", "like", "nugget"), check=checks.surface),
    "aggregate": Kind(
        writers.aggregate,
        TABLE_SUFFIXES,
        (*_RISKS, "standard", "aggregate_to", "aggregate_id"),
        needs=("aggregate_to",),
    ),
    "points": Kind(writers.points, TABLE_SUFFIXES, (*_RISKS, "points_at", "nugget"), needs=("points_at",)),
    "samples": Kind(writers.samples, (".nc",), ("reference",)),
    "residuals": Kind(writers.residuals, TABLE_SUFFIXES, ("partition",)),
    "report": Kind(writers.report, _PAGES, (*_RISKS, "standard", "title"), hide_below=HIDE_BELOW),
    "atlas": Kind(
        writers.atlas,
        _PAGES,
        ("reference", "standard", "title", *_NEW_TIMES),
        own=checks.ATLAS_KEYS,
        check=checks.atlas,
        hide_below=HIDE_BELOW,
        gathers=True,
    ),
    "comparison": Kind(writers.comparison, _CSV, gathers=True, compares=True),
    "residual_map": Kind(writers.residual_map, _IMAGES, ("partition",), gathers=True, compares=True),
}
