"""The report and the atlas."""

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from sdalgcp_dask.analysis.protection import HIDE_BELOW
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.cli.kinds.answers import check_groups
from sdalgcp_dask.cli.kinds.forecasts import OUTBREAKS, forecast_of
from sdalgcp_dask.cli.kinds.kind import KINDS, NEW_TIMES, PAGES, REFERENCE, RISKS, STANDARD, Options, output
from sdalgcp_dask.cli.workflow_values import Column, Rows
from sdalgcp_dask.core.settings import keys_of
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.outputs.atlas.options import AtlasOptions, Caption, Labels, Paragraphs

_TEXTS = {"title": Caption, "notes": Paragraphs, "labels": Labels}
_FORECAST = NEW_TIMES | OUTBREAKS
ATLAS_KEYS = {key: kind for key, kind in keys_of(AtlasOptions).items() if key not in (*_TEXTS, "hide_below")}


def _take_forecast_keys(options: dict[str, Any]) -> dict[str, Any]:
    return {key: options.pop(key) for key in _FORECAST if key in options}


def _forecast(fit: Fit, keys: Options, options: Options) -> xr.Dataset | None:
    if "forecast_table" not in keys:
        return None
    return forecast_of(fit, reference=options.get("reference", "overall"), **keys)


@output("report", PAGES, RISKS | STANDARD | _TEXTS | _FORECAST, hide_below=HIDE_BELOW)
def report(fit: Fit, path: Path, **options: Any) -> None:
    forecast = _forecast(fit, _take_forecast_keys(options), options)
    fit.report(path, hide_below=0, forecast=forecast, **options)


def _check_atlas(options: Options, request: Request, arguments: Options) -> None:
    check_groups(options, request, arguments)
    for name in options.get("results") or ():
        KINDS[name].check({}, request, arguments)


@output(
    "atlas",
    PAGES,
    REFERENCE | STANDARD | _TEXTS | _FORECAST,
    own=ATLAS_KEYS | {"groups": Column, "places": Rows},
    check=_check_atlas,
    hide_below=HIDE_BELOW,
    gathers=True,
)
def atlas(fits: Mapping[Hashable, Fit], path: Path, **options: Any) -> None:
    from sdalgcp_dask.api import atlases

    keys = _take_forecast_keys(options)
    forecasts = {label: made for label, fit in fits.items() if (made := _forecast(fit, keys, options)) is not None}
    if list(fits) == ["default"]:
        atlases.atlas(fits["default"], path, forecast=forecasts.get("default"), hide_below=0, **options)
    else:
        atlases.atlas(fits, path, forecast=forecasts, hide_below=0, **options)
