"""The report and the atlas."""

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

from sdalgcp_dask.analysis.protection import HIDE_BELOW
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.cli.kinds.forecasts import forecast_of
from sdalgcp_dask.cli.kinds.kind import NEW_TIMES, PAGES, REFERENCE, RISKS, STANDARD, output
from sdalgcp_dask.core.settings import keys_of
from sdalgcp_dask.outputs.atlas.options import AtlasOptions, Caption

ATLAS_KEYS = {key: kind for key, kind in keys_of(AtlasOptions).items() if key not in ("title", "hide_below")}


@output("report", PAGES, RISKS | STANDARD | {"title": Caption}, hide_below=HIDE_BELOW)
def report(fit: Fit, path: Path, **options: Any) -> None:
    fit.report(path, hide_below=0, **options)


@output(
    "atlas",
    PAGES,
    REFERENCE | STANDARD | {"title": Caption} | NEW_TIMES,
    own=ATLAS_KEYS,
    hide_below=HIDE_BELOW,
    gathers=True,
)
def atlas(
    fits: Mapping[Hashable, Fit], path: Path, forecast_table: Any = None, forecast_rasters: Any = None, **options: Any
) -> None:
    from sdalgcp_dask.api import atlases

    forecasts = {}
    if forecast_table is not None:
        reference = options.get("reference", "overall")
        for label, fit in fits.items():
            forecasts[label] = forecast_of(fit, forecast_table, forecast_rasters, reference=reference)
    if list(fits) == ["default"]:
        atlases.atlas(fits["default"], path, forecast=forecasts.get("default"), hide_below=0, **options)
    else:
        atlases.atlas(fits, path, forecast=forecasts, hide_below=0, **options)
