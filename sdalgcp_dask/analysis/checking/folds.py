"""Which counts are held out together: compact blocks of regions, or the user's own groups."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.checking.columns import labelled_column, named_column
from sdalgcp_dask.analysis.effects.variables import Variable
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.sources import Key
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.fitting.stored.inputs import kept_variables
from sdalgcp_dask.inputs.tables.ids import id_text
from sdalgcp_dask.inputs.times.reading import time_label
from sdalgcp_dask.store.records import Record

Groups: TypeAlias = str | pd.Series | xr.DataArray | Mapping[Key, object]

MOST_FOLDS = 1000
_FEWER = "Use coarser groups. For leave-one-out scores, see check()."


def compact_folds(fit: FitData, count: int) -> Record:
    """Blocks with equally many of the regions that have a count, each at all times."""
    seen = fit.study.data.seen
    counted = np.flatnonzero(seen.any(axis=1))
    count = limits.whole_number("folds", count, 2, max(min(len(counted), MOST_FOLDS), 2))
    if len(counted) < count:
        raise InputError("Only one region has counts, so there are no blocks. Give by=, or use backtest.")
    fold = np.full(seen.shape, -1)
    fold[counted] = bisect(fit.space.box_centres(fit.study.polygons.bounds())[counted], count)[:, None]
    return Record({"fold": fold}, {"labels": list(map(str, range(count))), "are_numbers": True})


def bisect(centres: Floats, count: int) -> Ints:
    """Each place's block, from cutting across the longest axis again and again."""
    block = np.zeros(len(centres), int)
    if count > 1:
        order = np.argsort(centres[:, np.argmax(centres.var(axis=0))], kind="stable")
        fewer = count // 2
        first, second = np.split(order, [len(order) * fewer // count])
        block[first] = bisect(centres[first], fewer)
        block[second] = fewer + bisect(centres[second], count - fewer)
    return block


def grouped_folds(fit: FitData, by: Groups) -> Record:
    """A fold for each value that a count has."""
    seen = fit.study.data.seen
    values = _values(fit, by)
    if values.shape[2] > 1:
        raise InputError("by differs between the strata of a region, but those are held out together.")
    values = np.broadcast_to(values[..., 0], seen.shape)
    if (missing := seen & pd.isna(values)).any():
        raise InputError(f"by has no value for {missing.sum():,} counts, in {first_few(fit.ids[missing.any(axis=1)])}.")
    are_numbers = values.dtype.kind in "iuf"
    values = values if are_numbers else values.astype(str)
    levels = pd.Index(np.unique(values[seen]))
    if len(levels) < 2:
        raise InputError("by has one value for all the counts, so none would be left to fit.")
    limits.require_at_most(len(levels), MOST_FOLDS, "folds", _FEWER)
    fold = levels.get_indexer(pd.Index(values.ravel())).reshape(seen.shape)
    return Record({"fold": fold}, {"labels": list(map(id_text, levels.tolist())), "are_numbers": are_numbers})


def _values(fit: FitData, by: Groups) -> np.ndarray:
    """(n, T, S), with a length of 1 where they do not change."""
    if isinstance(by, pd.Series | xr.DataArray):
        return labelled_column(fit, by, "by")
    if isinstance(by, Mapping):
        return labelled_column(fit, pd.Series(by).rename_axis(fit.arguments.get("id")), "by")
    if not isinstance(by, str):
        raise InputError(f"by must be the name of a column, or a Series of groups indexed by id, not {by!r}.")
    reading = fit.facts["reading"]
    if fit.times is not None and list(reading["time"]) == [by]:
        is_date = fit.times.dtype.kind == "M"
        return (np.array(list(map(time_label, fit.times)), object) if is_date else fit.times)[None, :, None]
    if by == (fit.arguments.get("id") or reading["id"]):
        return fit.ids[:, None, None]
    if "regions" in fit.arguments or (codes := kept_variables(fit.record).get(by)) is None:
        return named_column(fit, by)
    return Variable(fit, by).decode(codes)


def fold_labels(fit: FitData, folds: Record) -> xr.DataArray:
    """Over ``region``, and over ``time`` if a region's fold changes. A region in no fold has NaN or empty text."""
    fold = fit.by_id(np.where(folds["fold"] < 0, np.nan, folds["fold"]))
    usual = np.fmax.reduce(fold, axis=1)
    fold = usual if (np.isnan(fold) | (fold == usual[:, None])).all() else fold
    labels = folds.attrs["labels"]
    known = np.array([*map(float, labels), np.nan] if folds.attrs["are_numbers"] else [*labels, ""])
    found = known[np.nan_to_num(fold, nan=-1).astype(int)]
    if folds.attrs["are_numbers"] and (found % 1 == 0).all():
        found = found.astype(np.int64)
    return xr.DataArray(found, dims=("region", "time")[: found.ndim])
