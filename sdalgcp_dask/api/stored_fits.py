"""Fits in a store: making one, and opening one that is already there."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.core.arrays import telling_of_compiling
from sdalgcp_dask.core.sources import StoreSource
from sdalgcp_dask.errors import InputError, StoreError, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.fitting.job import checked_control, run_job
from sdalgcp_dask.fitting.stored.migration import read_fit
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.outputs.files.stored import keep_results
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.store.cache import clear_cache
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.store import Store

if TYPE_CHECKING:
    from distributed import Client

_OF_THE_ESTIMATES = ("engine", "neighbours", "points_per_region", "max_iterations")


def fit_into_store(runner: Runner, request: Request, name: str, overwrite: bool, arguments: Mapping[str, Any]) -> Fit:
    """Make or reuse a fit, with its results. ``arguments`` holds the inputs as they were given, by argument name."""
    with telling_of_compiling(runner.log):
        fitted = Fit(runner, *run_job(runner, request, name, overwrite, arguments), arguments)
        keep_results(fitted._data)
    # The results read the whole posterior, which may be large and may never be needed again.
    clear_cache()
    return fitted


def open_fit(
    store: StoreSource,
    name: str = "default",
    *,
    control: Control | None = None,
    client: "Client | None" = None,
    storage_options: Mapping[str, object] | None = None,
    scratch: StoreSource | None = None,
) -> Fit:
    """Open a stored fit. It needs none of the files that it was made from.

    Parameters
    ----------
    store : path, URL or zarr Store
        It may be read-only, or a zip of a store.
    name : str
        The fit's name in the store.
    control : Control, optional
        Other ``draws``, ``seed``, ``threads``, ``progress`` or tiles than the fit was made with. A setting that
        would change its estimates is refused.
    client : distributed.Client, optional
        Where tasks run. By default on the active client, else on local threads.
    storage_options : mapping, optional
        For fsspec, when ``store`` is a URL. They are never stored or shown.
    scratch : path, URL or zarr Store, optional
        Where draws and other new tiles go, so that ``store`` is left as it is. By default they go into ``store``
        or, if that cannot be written, into a temporary folder.

    Returns
    -------
    Fit
        It gives the same results as the fit that was stored.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> fit = sda.fit(**sda.simulate(30).arguments, store="study.zarr", name="first")
    >>> sda.open_fit("study.zarr", "first").params.equals(fit.params)
    True
    """
    opened = open_store(store, storage_options, scratch)
    if (record := read_fit(opened, name)) is None:
        held = first_few(map(repr, opened.fit_names(with_aside=True)), 20) or "none"
        raise StoreError(f"The store {opened.location} has no finished fit named {name!r}. Its fits: {held}.")
    return Fit(runner_of(opened, record, control, client), name, record)


def open_store(store: StoreSource, storage_options: Mapping[str, object] | None, scratch: StoreSource | None) -> Store:
    """A store that exists, with a place for new tiles."""
    opened = Store.open(store, create=False, storage_options=storage_options)
    if scratch is not None:
        opened.divert(Store.open(scratch))
    elif opened.files.read_only:
        opened.divert()
    return opened


def runner_of(store: Store, record: Record, control: Control | None, client: "Client | None") -> Runner:
    """For the predictions of a stored fit."""
    stored = record.attrs["control"]
    if control is None:
        control = Control(**stored | {"progress": None, "threads": None})
    for name in _OF_THE_ESTIMATES:
        given = getattr(checked_control(control), name)
        if given not in (getattr(Control, name), stored[name], used := record.attrs["settings"].get(name, given)):
            raise InputError(f"The fit was made with {name}={used!r}. To use {given!r}, fit it again.")
    return Runner(store, replace(control, **{name: stored[name] for name in _OF_THE_ESTIMATES}), client)
