"""A table of fits to the same data."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from sdalgcp_dask.analysis.checking.checks import leave_one_out_scores
from sdalgcp_dask.analysis.checking.validations import SCORE_NAMES, TITLES, Validation, kept_validations
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.store.keys import fingerprint

_Label = TypeVar("_Label", bound=Hashable)


def compare(fits: Mapping[_Label, Fit]) -> pd.DataFrame:
    """Compare fits to the same data by AIC, by the leave-one-out log score, and by any held-out scores.

    Parameters
    ----------
    fits : mapping
        ``{label: fit}``. The fits need the same polygons and counts or, for point patterns, the same events and
        resolution. They may differ in family, but counts by stratum cannot be compared with their totals.

    Returns
    -------
    pandas.DataFrame
        A row for each label, with ``loglik``, ``n_parameters``, ``aic``, ``loo`` and ``converged``. ``delta_aic`` and
        ``delta_loo`` are the distances from the best fit, and ``delta_loo_se`` is the second one's standard error.
        ``loglik_se`` is the error of a log-likelihood that was estimated with probes, and else 0. ``loglik`` is the
        likelihood's maximum, with or without priors. A fit with past counts as terms has no ``loo``.

        After ``cross_validate``, the mean scores are ``cv_log_score``, ``cv_rps``, ``cv_interval_score``,
        ``cv_absolute_error`` and ``cv_covered``. ``delta_cv`` is the mean log score less the best fit's, with
        ``delta_cv_se``. After ``backtest``, the same columns have that word for ``cv``. The folds or origins are the
        newest that most fits share, and ``attrs`` describes them. A fit that lacks them has NaN.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> study = sda.simulate(40).arguments
    >>> table = sda.compare({"field": sda.fit(**study), "none": sda.fit(**study, spatial=False)})
    >>> table["aic"].idxmin()
    'field'
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("compare takes a dict of fits, as in {'with a field': first, 'without': second}.")
    _require_same_data(fits)
    scores = np.array([np.concatenate(list(map(_scores_where_seen, fit._data.parts))) for fit in fits.values()])
    best = np.nan_to_num(scores.sum(axis=1), nan=-np.inf).argmax()
    differences = scores - scores[best]
    # One outcome of a joint fit has no likelihood of its own.
    is_whole = np.array([fit._data.study.partners == () or bool(fit.outcomes) for fit in fits.values()])
    loglik, aic = np.where(is_whole, np.transpose([(fit.loglik, fit.aic) for fit in fits.values()]), np.nan)
    columns = {
        "loglik": loglik,
        "n_parameters": [fit._data.facts["n_parameters"] for fit in fits.values()],
        "aic": aic,
        "delta_aic": aic - np.fmin.reduce(aic),
        "loo": scores.sum(axis=1),
        "delta_loo": differences.sum(axis=1),
        "delta_loo_se": np.sqrt(scores.shape[1]) * differences.std(axis=1),
        "converged": [fit.converged for fit in fits.values()],
        "loglik_se": [fit.loglik_se for fit in fits.values()],
    }
    table = pd.DataFrame(columns, index=list(fits))
    kept = [kept_validations(fit._data) for fit in fits.values()]
    for kind in TITLES:
        if chosen := _shared_validations([[each for each in own if each.kind == kind] for own in kept]):
            for name, values in _held_out_columns(kind, chosen).items():
                table[name] = values.reindex(range(len(fits))).to_numpy()
            table.attrs[kind] = {table.index[row]: each.description for row, each in chosen.items()}
            for row, shown in chosen.items():
                if (newest := next(each for each in kept[row] if each.kind == kind)) != shown:
                    Notes().add(
                        f"The {kind} columns are for {shown.description}. The fit {table.index[row]!r} has newer "
                        f"scores, for {newest.description}, but the other fits lack those."
                    )
    return table


def _scores_where_seen(fit: FitData) -> Floats:
    return leave_one_out_scores(fit)[fit.study.data.seen]


def _shared_validations(kept: list[list[Validation]]) -> dict[int, Validation]:
    """By row, each fit's newest validation on the split that most of them have."""
    splits = Counter(split for own in kept for split in dict.fromkeys(each.split for each in own))
    split = max(splits, key=splits.__getitem__, default=None)
    return {row: each for row, own in enumerate(kept) for each in reversed(own) if each.split == split}


def _held_out_columns(kind: str, chosen: dict[int, Validation]) -> dict[str, pd.Series]:
    """Means over the counts that every one of these fits scored."""
    scores = pd.concat({row: each.scores() for row, each in chosen.items()}, axis=1, join="inner").swaplevel(axis=1)
    columns = {f"{kind}_{name}": scores[name].mean() for name in SCORE_NAMES}
    log_scores = scores["log_score"]
    differences = log_scores.sub(log_scores[log_scores.sum().idxmax()], axis=0)
    return columns | {f"delta_{kind}": differences.mean(), f"delta_{kind}_se": differences.sem()}


def _require_same_data(fits: Mapping[_Label, Fit]) -> None:
    counts = {label: [part.facts["counts_fingerprint"] for part in fit._data.parts] for label, fit in fits.items()}
    first = next(iter(counts))
    for label in counts:
        if counts[label] != counts[first]:
            raise InputError(
                f"The fits {first!r} and {label!r} are to different data, so their scores cannot be compared. "
                "They need the same polygons and counts or, for point patterns, the same events and resolution. "
                "A lag leaves out the first times, so leave those counts blank in the other fit."
            )
        if _strata_key(fits[label]) != _strata_key(fits[first]):
            raise InputError(
                f"The fits {first!r} and {label!r} divide the counts into different strata, so their scores are "
                "probabilities of different data. Give both the same strata=."
            )


def _strata_key(fit: Fit) -> str:
    """The order of the strata is all one to a likelihood, and a single stratum is the same as none."""
    strata = fit._data.study.data.strata
    return fingerprint(np.sort(strata.low), np.sort(strata.high))
