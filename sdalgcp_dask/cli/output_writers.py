"""Writing each output of a workflow. The keyword arguments are the output's keys.

Where small counts are to be hidden, the fits are protected already.
"""

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.api.comparison import compare
from sdalgcp_dask.api.fitted_model import Fit
from sdalgcp_dask.api.partitioning import partition as make_partition
from sdalgcp_dask.errors import number
from sdalgcp_dask.inputs.held_notes import HeldNotes
from sdalgcp_dask.inputs.table_keys import listed_keys
from sdalgcp_dask.inputs.tables import open_table
from sdalgcp_dask.results import files
from sdalgcp_dask.results.destinations import failures_named, written_whole
from sdalgcp_dask.results.table_formats import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def params(fit: Fit, path: Path) -> None:
    _write_frame(fit.params.rename_axis("name").reset_index(), path)


def baselines(fit: Fit, path: Path) -> None:
    _write_frame(fit.baselines.reset_index(), path)


def effects(fit: Fit, path: Path, **options: Any) -> None:
    if not options:
        _write_frame(fit.effects(), path)
    else:
        effect = fit.effect(**options)
        _write_frame(effect.to_dataframe().reset_index().assign(reference=effect.attrs["reference"]), path)


def scenario(fit: Fit, path: Path, changes: Mapping[str, Any]) -> None:
    """The totals are printed too, since a table of regions has no place for them."""
    result = fit.scenario(changes)
    _write_result(result, path)
    totals = [_with_interval(result, name) for name in ("total_attributable", "attributable_fraction")]
    print(f"{path.name}: {totals[0]} cases are attributable, a fraction of {totals[1]}", flush=True)


def _with_interval(result: xr.Dataset, name: str) -> str:
    estimate, lower, upper = (number(result[name + part].item()) for part in ("", "_lower", "_upper"))
    return f"{estimate} (95% interval {lower} to {upper})"


def cross_validation(fit: Fit, path: Path, **options: Any) -> None:
    _write_result(fit.cross_validate(**options), path)


def backtest(fit: Fit, path: Path, **options: Any) -> None:
    scores = fit.backtest(**options)
    if path.suffix.lower() == ".nc":
        files.write_netcdf(scores, path)
    else:
        _write_frame(scores.to_dataframe(["origin", "step", "region"]).reset_index(), path)


def comparison(fits: Mapping[Hashable, Fit], path: Path) -> None:
    _write_frame(compare(fits).rename_axis("name").reset_index(), path)


def regions(fit: Fit, path: Path, **options: Any) -> None:
    files.write_table(fit.predict(**options).compute(), path)


def forecast(fit: Fit, path: Path, **options: Any) -> None:
    files.write_table(_forecast_of(fit, **options), path)


def _forecast_of(fit: Fit, forecast_table: Any, forecast_rasters: Any = None, **options: Any) -> xr.Dataset:
    """With ``each``, a table that has that column gives each fit its own rows."""
    if chosen := fit._data.arguments.get("each"):
        tables = []
        for keys in listed_keys(forecast_table, "forecast_table"):
            wanted = {*chosen, *filter(None, [keys.id, fit._data.arguments.get("id")])}
            table = open_table(keys, wanted, "forecast_table", HeldNotes()).recased(chosen)
            own = chosen if all(column in table for column in chosen) else {}
            tables.append(vars(keys.keeping(own)))
        forecast_table = tables
    return fit.forecast(forecast_table, forecast_rasters, **options)


def aggregate(fit: Fit, path: Path, aggregate_to: Any, aggregate_id: str | None = None, **options: Any) -> None:
    files.write_table(fit.aggregate(aggregate_to, id=aggregate_id, **options), path)


def points(fit: Fit, path: Path, points_at: Any, **options: Any) -> None:
    files.write_table(fit.predict_at(points_at, **options), path)


def surface(fit: Fit, path: Path, **options: Any) -> None:
    files.write_surface(fit.predict_surface(**options), path)


def samples(fit: Fit, path: Path, **options: Any) -> None:
    files.write_netcdf(fit.sample(**options), path)


def report(fit: Fit, path: Path, **options: Any) -> None:
    fit.report(path, hide_below=0, **options)


def atlas(
    fits: Mapping[Hashable, Fit], path: Path, forecast_table: Any = None, forecast_rasters: Any = None, **options: Any
) -> None:
    from sdalgcp_dask.api import atlases

    forecasts = {}
    if forecast_table is not None:
        reference = options.get("reference", "overall")
        for label, fit in fits.items():
            forecasts[label] = _forecast_of(fit, forecast_table, forecast_rasters, reference=reference)
    if list(fits) == ["default"]:
        atlases.atlas(fits["default"], path, forecast=forecasts.get("default"), hide_below=0, **options)
    else:
        atlases.atlas(fits, path, forecast=forecasts, hide_below=0, **options)


def risk_map(fit: Fit, path: Path, **options: Any) -> None:
    from matplotlib.figure import Figure

    from sdalgcp_dask.figures.plots import plot_map

    axes = plot_map(fit._data, fit.predict(**options)["relative_risk"], None, Figure)
    _write_figure(np.ravel(axes)[0].figure, path)


def residuals(fit: Fit, path: Path, partition: Any = None) -> None:
    files.write_table(_residuals_of(fit, partition), path)


def residual_map(fits: Mapping[Hashable, Fit], path: Path, partition: Any = None) -> None:
    from matplotlib.figure import Figure

    from sdalgcp_dask.figures.residual_plots import draw_residuals

    found = {str(label): _residuals_of(fit, partition) for label, fit in fits.items()}
    _write_figure(draw_residuals(found, Figure), path)


def _residuals_of(fit: Fit, partition: Any) -> xr.Dataset:
    if isinstance(partition, dict):
        window = gpd.GeoSeries(fit._data.study.polygons.geometry(), crs=fit._data.space.crs)
        return fit.residuals(make_partition(window, **partition))
    return fit.residuals(partition)


def _write_result(dataset: xr.Dataset, path: Path) -> None:
    """NetCDF holds all of a result, and a table only what belongs to a region."""
    (files.write_netcdf if path.suffix.lower() == ".nc" else files.write_table)(dataset, path)


def _write_frame(frame: pd.DataFrame, path: Path) -> None:
    with written_whole(path) as partial, failures_named(path):
        write_csv(frame, partial)


def _write_figure(figure: "Figure", path: Path) -> None:
    with written_whole(path) as partial, failures_named(path):
        figure.savefig(partial)
