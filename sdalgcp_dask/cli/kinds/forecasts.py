"""The outputs that forecast, and score forecasts."""

from pathlib import Path
from typing import Annotated, Any

import xarray as xr

from sdalgcp_dask.analysis.forecasts.backtest import origin_positions
from sdalgcp_dask.analysis.forecasts.forecast import check_draws, check_quantiles
from sdalgcp_dask.analysis.forecasts.outbreaks import Thresholds
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.cli.kinds.kind import (
    IMAGES,
    NEW_TIMES,
    RESULTS,
    RISKS,
    Options,
    output,
    require_column,
    times_for,
    write_figure,
    write_frame,
    write_result,
)
from sdalgcp_dask.cli.workflow_values import Switch
from sdalgcp_dask.core.limits import TIMES, whole_number
from sdalgcp_dask.core.settings import Text, passes, whole
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.outputs.files import tables as files
from sdalgcp_dask.outputs.files.destinations import failures_named, written_whole
from sdalgcp_dask.outputs.files.hubverse import Dated, HubPeriods, check_date, check_hub_columns

OUTBREAKS: dict[str, Any] = {"count_thresholds": Annotated[Any, passes(Thresholds.of)]}
_QUANTILES: dict[str, Any] = {"quantiles": Annotated[Any, passes(check_quantiles)]}
_DRAWS = {"draws": Annotated[int, passes(check_draws)]}
_ORIGINS = {"origins": Any, "horizon": Any, "window": Annotated[int, whole(1, TIMES)], "refit": Switch}
_HUB = {
    "target": Text,
    "reference_date": Annotated[Any, passes(check_date)],
    "columns": Annotated[Any, passes(check_hub_columns)],
    "dated": Dated,
}


@output("forecast", RESULTS, RISKS | NEW_TIMES | OUTBREAKS | _QUANTILES, own=_DRAWS, needs=("forecast_table",))
def forecast(fit: Fit, path: Path, **options: Any) -> None:
    write_result(forecast_of(fit, **options), path)


def _check_hub(options: Options, request: Request, arguments: Options) -> None:
    if not (options.get("quantiles") or options.get("draws")):
        raise InputError("It needs quantiles or draws.")
    HubPeriods(times_for(request), request.data.dated, options.get("dated"))


@output(
    "hub",
    (".csv", ".parquet"),
    NEW_TIMES | _QUANTILES,
    own=_HUB | _DRAWS,
    needs=("forecast_table", "target"),
    check=_check_hub,
    is_for_one=True,
)
def hub(fit: Fit, path: Path, **options: Any) -> None:
    own = {key: options.pop(key) for key in _HUB if key in options}
    table = fit.to_hubverse(forecast_of(fit, **options), **own)
    if path.suffix.lower() == ".csv":
        write_frame(table, path)
    else:
        with written_whole(path) as partial, failures_named(path):
            table.to_parquet(partial, index=False)


def forecast_of(fit: Fit, forecast_table: Any, forecast_rasters: Any = None, **options: Any) -> xr.Dataset:
    return fit.forecast(forecast_table, forecast_rasters, **options)


def _check_backtest(options: Options, request: Request, arguments: Options) -> None:
    times = times_for(request)
    first = origin_positions(times, options["origins"])[0]
    whole_number("horizon", options.get("horizon", 1), 1, len(times) - 1 - first)
    for name in Thresholds.of(options.get("count_thresholds")).columns:
        require_column(name, "count_thresholds", arguments)


@output("backtest", (".csv", ".nc", *IMAGES), OUTBREAKS | _QUANTILES, _ORIGINS, ("origins",), _check_backtest)
def backtest(fit: Fit, path: Path, **options: Any) -> None:
    """An image is the plot of its calibration."""
    scores = fit.backtest(**options)
    if path.suffix.lower() in IMAGES:
        from matplotlib.figure import Figure

        from sdalgcp_dask.outputs.plots.calibration import draw_calibration

        write_figure(draw_calibration(scores, Figure), path)
    elif path.suffix.lower() == ".nc":
        files.write_netcdf(scores, path)
    else:
        write_frame(
            scores.to_dataframe(
                [dim for dim in ("outcome", "origin", "step", "region") if dim in scores.dims]
            ).reset_index(),
            path,
        )
