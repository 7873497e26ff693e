"""The outputs that forecast, and score forecasts."""

from pathlib import Path
from typing import Annotated, Any

import xarray as xr

from sdalgcp_dask.analysis.forecasts.backtest import origin_positions
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.cli.kinds.kind import NEW_TIMES, RISKS, Options, output, times_for, write_frame
from sdalgcp_dask.cli.workflow_values import Switch
from sdalgcp_dask.core.limits import TIMES, whole_number
from sdalgcp_dask.core.settings import whole
from sdalgcp_dask.errors import HeldNotes
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.inputs.tables.reading import open_table
from sdalgcp_dask.inputs.tables.table import listed_keys
from sdalgcp_dask.outputs.files import tables as files
from sdalgcp_dask.outputs.files.tables import TABLE_SUFFIXES


@output("forecast", TABLE_SUFFIXES, RISKS | NEW_TIMES, needs=("forecast_table",))
def forecast(fit: Fit, path: Path, **options: Any) -> None:
    files.write_table(forecast_of(fit, **options), path)


def forecast_of(fit: Fit, forecast_table: Any, forecast_rasters: Any = None, **options: Any) -> xr.Dataset:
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


def _check_backtest(options: Options, request: Request, arguments: Options) -> None:
    times = times_for(request)
    first = origin_positions(times, options["origins"])[0]
    whole_number("horizon", options.get("horizon", 1), 1, len(times) - 1 - first)


@output(
    "backtest",
    (".csv", ".nc"),
    own={"origins": Any, "horizon": Any, "window": Annotated[int, whole(1, TIMES)], "refit": Switch},
    needs=("origins",),
    check=_check_backtest,
)
def backtest(fit: Fit, path: Path, **options: Any) -> None:
    scores = fit.backtest(**options)
    if path.suffix.lower() == ".nc":
        files.write_netcdf(scores, path)
    else:
        write_frame(scores.to_dataframe(["origin", "step", "region"]).reset_index(), path)
