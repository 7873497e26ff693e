"""The ``[output]`` table of a workflow: what to write once a model is fitted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import geopandas as gpd
import xarray as xr

from sdalgcp_dask.api.comparison import compare
from sdalgcp_dask.api.fitted_model import Fit
from sdalgcp_dask.api.partitioning import partition
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.tables import existing_path
from sdalgcp_dask.limits import positive_number
from sdalgcp_dask.results import files
from sdalgcp_dask.results.variables import check_thresholds

_IMAGES = (".png", ".pdf", ".svg")
_OF_ALL_MODELS = ("comparison", "residual_map")
_NAME = "{name}"


@dataclass(frozen=True)
class Outputs:
    """With several models, ``{name}`` in a path stands for each one's name."""

    FILES: ClassVar[dict[str, tuple[str, ...]]] = {
        "params": (".csv",),
        "regions": files.TABLE_SUFFIXES,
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
    LAYERS: ClassVar[tuple[str, ...]] = ("like", "aggregate_to", "points_at")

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

    def check(self, names: list[str], inputs: list[str]) -> None:
        """Refuse now what would otherwise fail after the fit."""
        check_thresholds(self.thresholds)
        taken = {Path(path).resolve() for path in inputs}
        for key, suffixes in self.FILES.items():
            if (template := getattr(self, key)) is None:
                continue
            for name in names[:1] if key in _OF_ALL_MODELS else names:
                path = files.check_destination(template.replace(_NAME, name), suffixes).resolve()
                if taken & {path, *path.parents}:
                    raise InputError(
                        f"The output {key} = {path.name} would replace an input, the store or another output. "
                        f"With several models, put {_NAME} in the path."
                    )
                taken.add(path)
        needs = {"resolution": "surface", "like": "surface", "aggregate_id": "aggregate"}
        needs |= {
            "aggregate": "aggregate_to",
            "aggregate_to": "aggregate",
            "points": "points_at",
            "points_at": "points",
        }
        needs |= {"partition": "residuals"} if self.residual_map is None else {}
        for key, other in needs.items():
            if getattr(self, key) is not None and getattr(self, other) is None:
                raise InputError(f"{key} in [output] needs {other} beside it.")
        if self.resolution is not None:
            positive_number(self.resolution, "resolution")
        for key in self.LAYERS:
            if (layer := getattr(self, key)) is not None:
                existing_path(layer["path"] if isinstance(layer, dict) else layer, key)

    def write(self, fits: dict[str, Fit], log: Callable[[str], None]) -> None:
        residuals = {}
        if self.residuals or self.residual_map:
            residuals = {name: fit.residuals(self._cells(fit)) for name, fit in fits.items()}
        for key in self.FILES:
            if (template := getattr(self, key)) is None:
                continue
            for name in list(fits)[: 1 if key in _OF_ALL_MODELS else None]:
                path = Path(template.replace(_NAME, name))
                self._write(key, path, name, fits, residuals)
                log(f"Wrote {path}")

    def _cells(self, fit: Fit) -> Any:
        if not isinstance(self.partition, dict):
            return self.partition
        window = gpd.GeoSeries(fit._data.study.polygons.geometry(), crs=fit._data.space.crs)
        return partition(window, **self.partition)

    def _write(self, key: str, path: Path, name: str, fits: dict[str, Fit], residuals: dict[str, xr.Dataset]) -> None:
        fit = fits[name]
        thresholds = self.thresholds
        tables = {
            "regions": lambda: fit.predict(thresholds),
            "aggregate": lambda: fit.aggregate(self.aggregate_to, thresholds, id=self.aggregate_id),
            "points": lambda: fit.predict_at(self.points_at, thresholds),
            "residuals": lambda: residuals[name],
        }
        if key in tables:
            files.write_table(tables[key](), path)
        elif key == "surface":
            files.write_surface(fit.predict_surface(self.resolution, self.like, thresholds), path)
        elif key == "report":
            fit.report(path, thresholds)
        else:
            with files.written_whole(path) as partial:
                if key in ("params", "comparison"):
                    (fit.params if key == "params" else compare(fits)).to_csv(partial, index_label="name")
                elif key == "samples":
                    fit.sample().to_netcdf(partial)
                else:
                    _figure(fit, residuals if key == "residual_map" else None).savefig(partial)


def _figure(fit: Fit, residuals: dict[str, xr.Dataset] | None) -> Any:
    import numpy as np
    from matplotlib.figure import Figure

    from sdalgcp_dask.figures.plots import plot_map
    from sdalgcp_dask.figures.residual_plots import draw_residuals

    if residuals is not None:
        return draw_residuals(residuals, Figure)
    return np.ravel(plot_map(fit._data, fit.predict()["relative_risk"], None, Figure))[0].figure
