"""The ``[output]`` table of a workflow: what to write once a model is fitted."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.api.comparison import compare
from sdalgcp_dask.api.fitted_model import Fit
from sdalgcp_dask.api.partitioning import check_grid, partition
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.table_keys import table_keys
from sdalgcp_dask.inputs.tables import existing_path
from sdalgcp_dask.limits import positive_number
from sdalgcp_dask.results import files
from sdalgcp_dask.results.destinations import check_destination, failures_named, written_whole
from sdalgcp_dask.results.references import ReferenceChoice, check_reference
from sdalgcp_dask.results.variables import check_thresholds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IMAGES = (".png", ".pdf", ".svg")
_OF_ALL_MODELS = ("comparison", "residual_map")
_NAME = "{name}"
# A key, and those of which it needs one to have any effect.
_NEEDS = {
    "resolution": ("surface",),
    "like": ("surface",),
    "nugget": ("surface", "points"),
    "reference": ("regions", "forecast", "map", "surface", "aggregate", "points", "samples", "report"),
    "counts": ("regions",),
    "forecast": ("forecast_table",),
    "forecast_table": ("forecast",),
    "aggregate": ("aggregate_to",),
    "aggregate_to": ("aggregate",),
    "aggregate_id": ("aggregate",),
    "points": ("points_at",),
    "points_at": ("points",),
    "partition": ("residuals", "residual_map"),
}


@dataclass(frozen=True)
class Outputs:
    """With several models, ``{name}`` in a path stands for each one's name."""

    FILES: ClassVar[dict[str, tuple[str, ...]]] = {
        "params": (".csv",),
        "regions": files.TABLE_SUFFIXES,
        "forecast": files.TABLE_SUFFIXES,
        "map": _IMAGES,
        "surface": files.SURFACE_SUFFIXES,
        "aggregate": files.TABLE_SUFFIXES,
        "points": files.TABLE_SUFFIXES,
        "samples": (".nc",),
        "residuals": files.TABLE_SUFFIXES,
        "report": (".html", ".htm"),
        "comparison": (".csv",),
        "residual_map": _IMAGES,
    }
    LAYERS: ClassVar[tuple[str, ...]] = ("like", "aggregate_to", "points_at", "forecast_table")

    thresholds: Sequence[float] = ()
    params: str | None = None
    regions: str | None = None
    map: str | None = None
    surface: str | None = None
    resolution: float | None = None
    like: Any = None
    aggregate: str | None = None
    aggregate_to: Any = None
    aggregate_id: str | None = None
    points: str | None = None
    points_at: Any = None
    samples: str | None = None
    residuals: str | None = None
    partition: Any = None
    report: str | None = None
    comparison: str | None = None
    residual_map: str | None = None
    reference: ReferenceChoice = "overall"
    nugget: bool = False
    counts: bool = False
    forecast: str | None = None
    forecast_table: Any = None

    def check(self, names: list[str], inputs: list[str]) -> None:
        """Refuse now what would otherwise fail after the fit."""
        check_thresholds(self.thresholds)
        check_reference(self.reference)
        for key in ("nugget", "counts"):
            if not isinstance(value := getattr(self, key), bool):
                raise InputError(f"{key} in [output] must be true or false, not {value!r}.")
        if self.forecast_table is not None:
            table_keys(self.forecast_table, "forecast_table")
        self._check_paths(names, inputs)
        self._check_companions()
        if self.resolution is not None:
            positive_number(self.resolution, "resolution")
            if self.like is not None:
                raise InputError("Give resolution or like in [output], not both.")
        if self.aggregate_id is not None and not isinstance(self.aggregate_id, str):
            raise InputError(f"aggregate_id must be the name of a column, not {self.aggregate_id!r}.")
        if isinstance(self.partition, dict):
            check_grid(**self.partition)
        elif self.partition is not None:
            existing_path(self.partition, "partition")
        for key in self.LAYERS:
            if (layer := getattr(self, key)) is not None:
                existing_path(layer["path"] if isinstance(layer, dict) else layer, key)

    def _destinations(self, names: list[str]) -> Iterator[tuple[str, str, str]]:
        """The key, the model's name and the path of each file."""
        for key in self.FILES:
            if (template := getattr(self, key)) is not None:
                for name in names[:1] if key in _OF_ALL_MODELS else names:
                    yield key, name, template.replace(_NAME, name)

    def _check_paths(self, names: list[str], inputs: list[str]) -> None:
        taken = [Path(os.path.realpath(path)) for path in inputs]
        for key, _, given in self._destinations(names):
            path = Path(os.path.realpath(check_destination(given, self.FILES[key])))
            if any(path.is_relative_to(other) or other.is_relative_to(path) for other in taken):
                raise InputError(
                    f"The output {key} = {path.name} would replace an input, the store or another output. "
                    f"With several models, put {_NAME} in the path."
                )
            taken.append(path)

    def _check_companions(self) -> None:
        for key, others in _NEEDS.items():
            is_given = getattr(self, key) != getattr(Outputs, key)
            if is_given and all(getattr(self, other) is None for other in others):
                raise InputError(f"{key} in [output] needs {' or '.join(others)} beside it.")

    def write(self, fits: dict[str, Fit], log: Callable[[str], None]) -> None:
        residuals = {}
        if self.residuals or self.residual_map:
            residuals = {name: fit.residuals(self._cells(fit)) for name, fit in fits.items()}
        for key, name, path in self._destinations(list(fits)):
            self._write(key, Path(path), name, fits, residuals)
            log(f"Wrote {path}")

    def _cells(self, fit: Fit) -> Any:
        if not isinstance(self.partition, dict):
            return self.partition
        window = gpd.GeoSeries(fit._data.study.polygons.geometry(), crs=fit._data.space.crs)
        return partition(window, **self.partition)

    def _write(self, key: str, path: Path, name: str, fits: dict[str, Fit], residuals: dict[str, xr.Dataset]) -> None:
        fit = fits[name]
        thresholds = self.thresholds
        reference = self.reference
        match key:
            case "params":
                _write_frame(fit.params, path)
            case "comparison":
                _write_frame(compare(fits), path)
            case "regions":
                files.write_table(fit.predict(thresholds, reference, counts=self.counts).compute(), path)
            case "forecast":
                files.write_table(fit.forecast(self.forecast_table, None, thresholds, reference=reference), path)
            case "aggregate":
                totals = fit.aggregate(self.aggregate_to, thresholds, id=self.aggregate_id, reference=reference)
                files.write_table(totals, path)
            case "points":
                at_points = fit.predict_at(self.points_at, thresholds, nugget=self.nugget, reference=reference)
                files.write_table(at_points, path)
            case "residuals":
                files.write_table(residuals[name], path)
            case "surface":
                surface = fit.predict_surface(
                    self.resolution, self.like, thresholds, nugget=self.nugget, reference=reference
                )
                files.write_surface(surface, path)
            case "samples":
                files.write_netcdf(fit.sample(reference=reference), path)
            case "report":
                fit.report(path, thresholds, reference=reference)
            case "map":
                _write_figure(_risk_map(fit, reference), path)
            case "residual_map":
                _write_figure(_residual_map(residuals), path)


def _write_frame(frame: pd.DataFrame, path: Path) -> None:
    with written_whole(path) as partial, failures_named(path):
        frame.to_csv(partial, index_label="name")


def _write_figure(figure: "Figure", path: Path) -> None:
    with written_whole(path) as partial, failures_named(path):
        figure.savefig(partial)


def _risk_map(fit: Fit, reference: ReferenceChoice) -> "Figure":
    from matplotlib.figure import Figure

    from sdalgcp_dask.figures.plots import plot_map

    axes = plot_map(fit._data, fit.predict(reference=reference)["relative_risk"], None, Figure)
    return np.ravel(axes)[0].figure


def _residual_map(residuals: dict[str, xr.Dataset]) -> "Figure":
    from matplotlib.figure import Figure

    from sdalgcp_dask.figures.residual_plots import draw_residuals

    return draw_residuals(residuals, Figure)
