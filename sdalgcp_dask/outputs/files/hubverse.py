"""A forecast as the table that a hub of the hubverse takes."""

from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.frames import FINGERPRINT
from sdalgcp_dask.analysis.joint import own_part
from sdalgcp_dask.core.settings import Text, checked, checked_value, takes
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.steps.axes import DAY, MONTH, YEAR, Stamps
from sdalgcp_dask.inputs.tables.ids import id_text

Dated = Annotated[Literal["start", "end"], takes('"start" or "end"')]
_TASKS = ("reference_date", "target", "horizon", "location", "target_end_date")
_RESULTS = ("output_type", "output_type_id", "value")
_OUTPUTS = {"quantile": ("count_quantile", "quantile"), "sample": ("count_draws", "draw")}
_A_DAY = pd.Timedelta(days=1)


def hub_table(
    fit: FitData, forecast: Any, target: str, reference_date: Any, columns: Mapping[str, str] | None, dated: str | None
) -> pd.DataFrame:
    forecast = own_part(forecast, fit.study.outcome)
    is_own = isinstance(forecast, xr.Dataset) and forecast.attrs.get(FINGERPRINT) == fit.fingerprint
    if fit.times is None or not is_own or not {"region", "time"} <= set(forecast.dims):
        raise InputError("A hub's table is made of this fit's own forecast, with its regions and times.")
    checked_value("target", target, Text)
    names = check_hub_columns(columns)
    parts = [_rows(forecast[name], dim, kind) for kind, (name, dim) in _OUTPUTS.items() if name in forecast]
    if not parts:
        raise InputError("A hub takes quantiles or draws, and this forecast has neither. Give quantiles= or draws=.")
    periods = HubPeriods(fit.times, fit.facts["reading"].get("dated"), dated)
    reference = periods.ends(fit.times[-1:])[0] if reference_date is None else check_date(reference_date)
    ends = periods.ends(forecast["time"].to_numpy())
    table = pd.concat(parts, ignore_index=True)
    table["reference_date"] = f"{reference:%Y-%m-%d}"
    table["target"] = target
    table["horizon"] = periods.after(reference, ends)[table["time"]]
    table["target_end_date"] = ends.strftime("%Y-%m-%d")[table["time"]]
    if len(parts) > 1:
        # One column holds probabilities and the numbers of draws, so a hub reads it as text.
        table["output_type_id"] = table["output_type_id"].map("{:.12g}".format)
    return table[[name for name in (*_TASKS, *_RESULTS) if names.get(name) != ""]].rename(columns=names)


def check_hub_columns(columns: Any) -> dict[str, str]:
    names = checked(columns or {}, dict.fromkeys(_TASKS, Text), "the hub's columns")
    kept = [new for name in (*_TASKS, *_RESULTS) if (new := names.get(name, name))]
    if len(set(kept)) < len(kept):
        raise InputError(f"The hub's columns would have {max(kept, key=kept.count)!r} twice.")
    return names


def check_date(given: Any) -> pd.Timestamp:
    try:
        return pd.Timestamp(given if isinstance(given, date) else date.fromisoformat(given)).normalize()
    except (TypeError, ValueError):
        raise InputError(f'reference_date must be a date, such as "2025-01-04", not {given!r}.') from None


def _rows(array: xr.DataArray, dim: str, kind: str) -> pd.DataFrame:
    values = array.transpose("region", "time", dim).to_numpy()
    region, time, place = np.nonzero(~np.isnan(values))
    location = np.array(list(map(id_text, array["region"].to_numpy())), object)[region]
    labels = {"location": location, "time": time, "output_type": kind, "output_type_id": array[dim].to_numpy()[place]}
    return pd.DataFrame(labels | {"value": np.minimum(values[region, time, place], 2**62).astype(np.int64)})


class HubPeriods:
    """A hub names each period by its last day. ``known`` and ``stated`` say which day the fit's dates name."""

    def __init__(self, times: np.ndarray, known: str | None, stated: str | None) -> None:
        stamps = Stamps.of(times)
        period = (MONTH, YEAR) if stamps.are_years else stamps.period() if stamps.calendar else None
        if period is None or (period[0] != MONTH and (period[1] % DAY or stamps.are_parts(period[1]))):
            raise InputError("A hub needs times that are days, weeks, months or years.")
        self._is_monthly = period[0] == MONTH
        self._length = int(period[1] if self._is_monthly else period[1] / DAY)
        days = self._days(times)
        if self._is_monthly and known is None:
            known = "start" if days.is_month_start.all() else "end" if days.is_month_end.all() else None
        if stated is not None and checked_value("dated", stated, Dated) != (known or stated):
            raise InputError(f"dated is {stated!r}, but the fit's dates are each at the {known} of a period.")
        self._dated = known or stated
        if self._dated is None and period[1] != DAY:
            raise InputError('A hub needs the last day of each period. Say if the dates are dated="start" or "end".')

    def ends(self, times: np.ndarray) -> pd.DatetimeIndex:
        days = self._days(times)
        length = pd.DateOffset(months=self._length) if self._is_monthly else pd.DateOffset(days=self._length)
        return days if self._dated == "end" else days + length - _A_DAY

    def after(self, reference: pd.Timestamp, ends: pd.DatetimeIndex) -> np.ndarray:
        """How many periods each one comes after the one that holds this day."""
        if not self._is_monthly:
            return np.asarray((ends - reference).days // self._length)
        months = YEAR * (ends.year - reference.year) + ends.month - reference.month
        return np.asarray((months - ((ends.day < reference.day) & ~ends.is_month_end)) // self._length)

    @staticmethod
    def _days(times: np.ndarray) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(times if times.dtype.kind == "M" else (times.astype(int) - 1970).astype("M8[Y]"))
