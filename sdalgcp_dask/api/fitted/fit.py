"""The fitted model."""

from collections.abc import Callable, Mapping
from copy import copy, deepcopy
from typing import Any

import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.joint import correlations_of
from sdalgcp_dask.analysis.summary import parameter_table
from sdalgcp_dask.api.fitted.answering import Answering
from sdalgcp_dask.api.fitted.effects import Effects
from sdalgcp_dask.api.fitted.forecasting import Forecasting
from sdalgcp_dask.api.fitted.outcomes import for_each_outcome
from sdalgcp_dask.api.fitted.predicting import Predicting
from sdalgcp_dask.api.fitted.publishing import Publishing
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.fitting.stored.record import stages_of, with_draws_of
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.store.claims import Claims
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.store import Store

_MAY_BE_URLS = ("rasters", "population")  # and no result reads these arguments again


_OF_THE_WHOLE = (
    *("outcomes", "params", "cov", "correlations", "summary", "profile", "plot", "report", "atlas"),
    *("loglik", "loglik_se", "aic", "converged", "reused", "warnings", "provenance"),
)


@for_each_outcome(but=_OF_THE_WHOLE)
class Fit(Predicting, Forecasting, Answering, Effects, Publishing):
    """A fitted model, which reads what it needs from its store.

    It is what ``fit``, ``fit_points`` and ``open_fit`` return, and is not made directly.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> fit = sda.fit(**sda.simulate(30).arguments)
    >>> fit.predict()["relative_risk"].shape
    (30,)
    """

    def __init__(self, runner: Runner, name: str, record: Record, arguments: Mapping[str, Any] | None = None) -> None:
        runner.claims = Claims.of_fit(runner.store, record.attrs["fingerprint"])
        self._data = FitData(runner, name, with_draws_of(record, runner.control), arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        # Each stage of a fit holds the store, with its credentials, so the fit is made again from its record.
        data = self._data.whole
        store = data.runner.store.portable({stage.path for stage in stages_of(data.stored, data.runner.store)})
        record = Record(dict(data.stored.arrays), data.stored.attrs, data.stored.dims)
        given = {key: value for key, value in data.arguments.items() if key not in _MAY_BE_URLS}
        outcome = None if self._data is data else self._data.study.outcome
        return _unpickled, (store, data.runner.control, data.name, record, given, outcome)

    def __copy__(self) -> "Fit":
        return self._of(copy(self._data))

    @staticmethod
    def _of(data: FitData) -> "Fit":
        fit = object.__new__(Fit)
        fit._data = data
        return fit

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        return copy(self)

    @property
    def outcomes(self) -> "dict[str | int, Fit]":
        """Each outcome's part of a fit with ``outcomes=``, as a fit of its own. Otherwise it is empty.

        Returns
        -------
        dict
            ``{outcome: Fit}``. Each has borrowed from the others, and its ``loglik`` is that of them all.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> sda.fit(**sda.simulate(30).arguments).outcomes
        {}
        """
        return {label: self._of(part) for label, part in self._data.outcomes.items()}

    @property
    def correlations(self) -> xr.Dataset:
        """How alike the outcomes' maps are or, without ``outcomes``, those of the levels of ``vary_by``.

        Returns
        -------
        xarray.Dataset
            ``field``, ``nugget`` and their ``total`` in a typical region, over ``outcome`` and ``other``, with 95%
            intervals. Over time, each includes its lasting part. A kind that the model lacks is NaN.

        Examples
        --------
        >>> import pandas as pd
        >>> import sdalgcp_dask as sda
        >>> regions = sda.simulate(30).regions
        >>> table = pd.concat(regions[["id", "cases"]].assign(disease=name) for name in "ab")
        >>> fit = sda.fit("cases ~ offset(log(pop))", regions.drop(columns="cases"), table, "id", outcomes="disease")
        >>> fit.correlations["field"].shape
        (2, 2)
        """
        return correlations_of(self._data)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, each on its own scale.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient and covariance parameter, with its ``estimate``, ``se`` and 95% ``lower`` and
            ``upper`` bounds.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> list(fit.params.index)
        ['Intercept', 'x1', 'sigma2', 'phi']
        """
        return parameter_table(self._data)

    @property
    def cov(self) -> pd.DataFrame:
        """The joint covariance of the estimates.

        Returns
        -------
        pandas.DataFrame
            Labelled and scaled as ``params``, with NaN where there is no standard error.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.cov.shape
        (4, 4)
        """
        names = list(self._data.table["parameter"])
        return pd.DataFrame(self._data.table["covariance"].copy(), names, names)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates.

        Returns
        -------
        float
            With all its constants, so that fits to the same counts can be compared.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.loglik < 0
        True
        """
        return float(self._data.facts["loglik"])

    @property
    def loglik_se(self) -> float:
        """The standard error of ``loglik``, where a long series has it estimated with random probes.

        Returns
        -------
        float
            0 if no probes were used. The error of ``aic`` is twice this.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> sda.fit(**sda.simulate(30).arguments).loglik_se
        0.0
        """
        return float(self._data.facts["loglik_se"])

    @property
    def aic(self) -> float:
        """Akaike's information criterion.

        Returns
        -------
        float
            Twice the number of estimated parameters, less twice ``loglik``. Lower is better.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> round(fit.aic + 2 * fit.loglik)
        8
        """
        return self._data.aic

    @property
    def converged(self) -> bool:
        """Whether the search reached the maximum.

        Returns
        -------
        bool
            If it is False, do not rely on the fit. A warning says what to try.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> sda.fit(**sda.simulate(30).arguments).converged
        True
        """
        return bool(self._data.facts["converged"])

    @property
    def reused(self) -> bool:
        """Whether the call found this fit in its store, and so computed nothing.

        Returns
        -------
        bool
            False for a fit that was computed, and for one from ``open_fit``.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> arguments = sda.simulate(30).arguments
        >>> sda.fit(**arguments).reused
        False
        """
        return bool(self._data.facts.get("reused"))

    @property
    def warnings(self) -> list[str]:
        """What was repaired or filled, and what needs care.

        Returns
        -------
        list of str
            The messages that were given as warnings when the fit was made.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> any("did not converge" in message for message in fit.warnings)
        False
        """
        return list(self._data.warnings)

    @property
    def provenance(self) -> dict[str, Any]:
        """What the fit was made from.

        Returns
        -------
        dict
            The ``fingerprint``, the ``inputs`` (each one's name, source, size, shape and hash), the version of the
            ``method``, the ``settings`` behind the estimates, the ``control``, the ``versions``, and each stage's
            seconds and tasks.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> "numpy" in fit.provenance["versions"]
        True
        """
        names = ("fingerprint", "method", "settings", "control", "versions", "seconds", "tasks_run", "inputs")
        return deepcopy({name: self._data.facts[name] for name in names})


def _unpickled(
    store: Callable[[], Store],
    control: Control,
    name: str,
    record: Record,
    given: dict[str, Any],
    outcome: str | int | None,
) -> Fit:
    fit = Fit(Runner(store(), control), name, record, given)
    return fit if outcome is None else fit.outcomes[outcome]
