"""A forecast as it is shown: of the very fit beside it, and by its median."""

from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.forecasts.forecast import forecast_again
from sdalgcp_dask.analysis.frames import FINGERPRINT
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference
from sdalgcp_dask.errors import InputError

_NEEDED = {"observed", "expected", "count_median", "count_lower", "count_upper", "fitted"}
_NEEDED |= {name + suffix for name in ("rate", "relative_risk") for suffix in ("", "_lower", "_upper")}


def check_forecast(forecast: Any, fit: FitData, reference: ReferenceChoice | None = None) -> None:
    if not (isinstance(forecast, xr.Dataset) and {"region", "time"} <= {*forecast.dims} and {*forecast} >= _NEEDED):
        raise InputError("forecast must be the whole Dataset that fit.forecast() returns.")
    if forecast.attrs.get(FINGERPRINT) != fit.fingerprint:
        raise InputError("The forecast was made from another fit. Make it with this fit's forecast().")
    if forecast.sizes["region"] != len(fit.versions) or np.isin(forecast["time"], np.asarray(fit.times)).any():
        raise InputError("forecast must have all the fit's regions, and only new times, as fit.forecast() gives.")
    if reference is not None:
        against = choose_reference(fit, reference)
        if (forecast.attrs["reference"], forecast.attrs["reference_rate"]) != (against.description, against.rate):
            raise InputError(
                f"The forecast is against {forecast.attrs['reference']}, and the page against "
                f"{against.description}. Give both the same reference."
            )


def shown_forecast(fit: FitData, forecast: xr.Dataset) -> xr.Dataset:
    """From the protected fit, if this is one, and with medians for its rates: a wide forecast's mean is far above."""
    if fit.hiding is not None:
        forecast = forecast_again(fit, forecast)
    forecast = forecast.sel(region=fit.labels_at(-1)["region"]).transpose("region", "time", ...)
    link = fit.study.family.link
    # On the scale of the link a forecast is Gaussian, so its median lies half way between its bounds.
    lower, upper = (link.of(forecast[bound].to_numpy()) for bound in ("rate_lower", "rate_upper"))
    share = link.rate((lower + upper) / 2) / forecast["rate"]
    medians = {name: forecast[name].copy(data=forecast[name] * share) for name in ("rate", "relative_risk", "fitted")}
    for median in medians.values():
        median.attrs["long_name"] += ", median forecast"
    return forecast.assign(medians)


def outbreaks_of(forecast: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """The probabilities and thresholds, for each way of setting those. The words are for "more cases than ..."."""
    if "outbreak_probability" not in forecast:
        return []
    found = forecast[["outbreak_probability", "outbreak_threshold"]]
    is_list = "count_threshold" in found.dims
    named = []
    for own in [found.isel(count_threshold=k) for k in range(found.sizes["count_threshold"])] if is_list else [found]:
        lowest, highest = float(own["outbreak_threshold"].min()), float(own["outbreak_threshold"].max())
        words = "its own threshold" + (f" ({own['count_threshold'].item()})" if is_list else "")
        named.append((f"{lowest:,g}" if lowest == highest else words, own))
    return named
