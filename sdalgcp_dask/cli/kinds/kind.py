"""Each output is a writer under ``@output``, which states its keys and its check."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.references import check_reference
from sdalgcp_dask.analysis.variables import check_thresholds
from sdalgcp_dask.cli.workflow_values import Column, Rasters, Rows
from sdalgcp_dask.core.settings import Keys, passes
from sdalgcp_dask.errors import HeldNotes, InputError, suggestion
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.inputs.strata.reading import Strata
from sdalgcp_dask.inputs.strata.values import check_standard, match_strata, read_standard
from sdalgcp_dask.inputs.tables.reading import open_table
from sdalgcp_dask.inputs.tables.table import listed_keys
from sdalgcp_dask.inputs.times.parts import check_time
from sdalgcp_dask.inputs.vectors.reading import read_vector
from sdalgcp_dask.outputs.files import tables as files
from sdalgcp_dask.outputs.files.destinations import failures_named, written_whole
from sdalgcp_dask.outputs.files.tables import TABLE_SUFFIXES, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Options = Mapping[str, Any]
Writer = Callable[..., None]


@dataclass(frozen=True)
class Kind:
    """``write`` takes a fit, a path, and the keys that are given. If it ``gathers``, it takes ``{label: fit}``.

    The fits are protected already, where small counts are to be hidden. ``check`` refuses before the fit what ``write``
    would refuse after it. It takes the keys that are given, the model's input, and the model's arguments.
    """

    write: Writer
    suffixes: tuple[str, ...]
    settings: Keys = field(default_factory=dict)  # the keys of [output] that it follows
    own: Keys = field(default_factory=dict)  # the keys that only its own table can have
    needs: tuple[str, ...] = ()
    check: Callable[[Options, Request, Options], object] = lambda *_: None
    hide_below: int = 0  # unless the workflow says
    gathers: bool = False
    compares: bool = False  # one file holds all the models, whatever its path
    is_for_one: bool = False  # a file holds one of a fit's outcomes, as any image does


KINDS: dict[str, Kind] = {}


def output(key: str, *declared: Any, **named: Any) -> Callable[[Writer], Writer]:
    """Declare an output, by the fields of its ``Kind``."""
    return lambda write: KINDS.setdefault(key, Kind(write, *declared, **named)).write


CSV = (".csv",)
IMAGES = (".png", ".pdf", ".svg")
PAGES = (".html", ".htm")
RESULTS = (*TABLE_SUFFIXES, ".nc")

REFERENCE: dict[str, Any] = {"reference": Annotated[Any, passes(check_reference)]}
RISKS = {"thresholds": Annotated[Any, passes(check_thresholds)], **REFERENCE}
BY = {"by": Column}
STANDARD: dict[str, Any] = {"standard": Annotated[Any, passes(check_standard)]}
NEW_TIMES = {"forecast_table": Rows, "forecast_rasters": Rasters}


def check_settings(options: Options, request: Request) -> None:
    """The settings that several outputs follow."""
    if "forecast_table" in options:
        times_for(request)
    elif "forecast_rasters" in options:
        raise InputError("forecast_rasters needs forecast_table beside it.")
    for name in options.get("forecast_rasters", ()):
        if name not in (known := [raster.name for raster in request.layers.all_rasters]):
            raise InputError(
                f"forecast_rasters has {name!r}, which is no raster of the model.{suggestion(name, known)}"
            )
    if "standard" in options:
        strata = strata_for(request, "standard")
        read_standard(options["standard"], strata.names, strata.labels)
    if options.get("reference") == "time":
        times_for(request)
    if isinstance(options.get("reference"), dict):
        strata = strata_for(request, "A reference by stratum")
        match_strata(options["reference"], strata.names, strata.labels, "reference")


def check_by(options: Options, request: Request, arguments: Options) -> None:
    if "by" in options and options["by"] not in (names := strata_for(request, "by").names):
        raise InputError(f"by must be one of the strata, not {options['by']!r}.{suggestion(options['by'], names)}")


def strata_for(request: Request, what: str) -> Strata:
    if not request.data.strata.names:
        raise InputError(f"{what} needs a model with strata.")
    return request.data.strata


def times_for(request: Request) -> np.ndarray:
    if request.data.times is None:
        raise InputError("It needs a model with time, the column of times.")
    return request.data.times


def require_column(name: str, key: str, arguments: Options) -> None:
    """A column of the table or the polygons, which the formula need not use."""
    tables = [read_vector(arguments["regions"], "the regions", {name}).table]
    if name not in tables[0] and arguments.get("table") is not None:
        for keys in listed_keys(arguments["table"], "the table"):
            wanted = {name, *filter(None, [keys.id or arguments.get("id")])}
            tables.append(open_table(keys, wanted, "the table", HeldNotes()).recased(wanted))
    if not any(name in table for table in tables) and name not in check_time(arguments.get("time")):
        known = [column for table in tables for column in table.frame.columns]
        raise InputError(f"{key} is {name!r}, which is no column.{suggestion(name, known)}")


def write_result(dataset: xr.Dataset, path: Path) -> None:
    """NetCDF holds all of a result, and a table only what belongs to a region."""
    (files.write_netcdf if path.suffix.lower() == ".nc" else files.write_table)(dataset, path)


def write_frame(frame: pd.DataFrame, path: Path) -> None:
    with written_whole(path) as partial, failures_named(path):
        write_csv(frame, partial)


def write_figure(figure: "Figure", path: Path) -> None:
    with written_whole(path) as partial, failures_named(path):
        figure.savefig(partial)
