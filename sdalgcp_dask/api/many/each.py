"""One fit for each value of a column."""

from __future__ import annotations  # so that help() shows the types by their short names

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING

from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.api.fitting import fit
from sdalgcp_dask.api.many.groups import Fits, Group, failures, recorded_groups, value_of
from sdalgcp_dask.api.many.side_by_side import fit_side_by_side, lightened
from sdalgcp_dask.api.stored_fits import open_store, runner_of
from sdalgcp_dask.core.sources import StoreSource, TableSource, VectorSource
from sdalgcp_dask.errors import Notes, StoreError, first_few
from sdalgcp_dask.fitting.job import open_runner
from sdalgcp_dask.fitting.stored.migration import read_fit
from sdalgcp_dask.spec.control import Control

if TYPE_CHECKING:
    from distributed import Client


def fit_each(
    column: str, formula: str, regions: VectorSource, table: TableSource | None = None, *more: object, **options: object
) -> Fits:
    """Fit one model to each value of a column, such as each disease, side by side.

    The files are read once, and the fits share their integration points and pair integrals. The optimisers run on the
    workers, or else on local threads. With a ``store``, a second call makes only the fits that are missing.

    Parameters
    ----------
    column : str
        A column of ``table``, or a dimension if that is a Dataset. With no table, a column of ``regions``.
    formula, regions, table, *more, **options
        As for ``fit``, whose every argument is taken. ``name`` labels the whole set, and by default the column does.

    Returns
    -------
    dict
        ``{value: Fit}``, in the order of the rows. Each is the fit that ``fit`` gives for that value's rows. A value
        whose fit fails is left out with a warning, and the attribute ``failed`` maps it to the reason. The attribute
        ``names`` maps each value to its fit's name in the store.

    Raises
    ------
    InputError
        If no value can be fitted. The message names the cause.
    ClusterError
        If the cluster fails. The same call carries on from what is in the store.

    Examples
    --------
    >>> import pandas as pd
    >>> import sdalgcp_dask as sda
    >>> regions = sda.simulate(30).regions
    >>> table = pd.concat(regions[["id", "cases"]].assign(disease=name) for name in ("measles", "mumps"))
    >>> fits = sda.fit_each("disease", "cases ~ offset(log(pop))", regions.drop(columns="cases"), table, id="id")
    >>> {disease: fit.converged for disease, fit in fits.items()}
    {'measles': True, 'mumps': True}
    """
    arguments = inspect.signature(fit).bind(formula, regions, table, *more, **options).arguments
    client = arguments.pop("client", None)
    control = arguments.pop("control", None)
    runner = open_runner(arguments.pop("store", None), control, client, arguments.pop("storage_options", None))
    name = arguments.pop("name", "default")
    overwrite = arguments.pop("overwrite", False)
    group = Group(column, arguments, runner.store, runner.control, name, overwrite)
    outcomes = fit_side_by_side(group.orders, client)
    fits = group.gather(outcomes)
    if not fits:
        kind = next(type(outcome) for outcome in outcomes if isinstance(outcome, Exception))
        raise kind(" ".join(failures(fits)[:3]))
    for message in failures(fits):
        Notes().add(message)
    return fits


def open_each(
    store: StoreSource,
    name: str | None = None,
    *,
    control: Control | None = None,
    client: Client | None = None,
    storage_options: Mapping[str, object] | None = None,
    scratch: StoreSource | None = None,
) -> Fits:
    """Open the fits that ``fit_each`` last gave under a name. They need none of the files that they were made from.

    Parameters
    ----------
    store : path, URL or zarr Store
        It may be read-only, or a zip of a store.
    name : str, optional
        The ``name`` that ``fit_each`` was given, or else its column. It is needed only if the store has several sets.
    control, client, storage_options, scratch
        As for ``open_fit``.

    Returns
    -------
    dict
        ``{value: Fit}``, with ``failed`` and ``names``, as from ``fit_each``.

    Examples
    --------
    >>> import pandas as pd
    >>> import sdalgcp_dask as sda
    >>> regions = sda.simulate(30).regions
    >>> both = pd.concat(regions.assign(sex=sex) for sex in ("F", "M"))
    >>> fits = sda.fit_each("sex", "cases ~ offset(log(pop))", both, id="id", store="by_sex.zarr")
    >>> list(sda.open_each("by_sex.zarr"))
    ['F', 'M']
    """
    opened = open_store(store, storage_options, scratch)
    groups = recorded_groups(opened)
    if name is None and len(groups) == 1:
        name = next(iter(groups))
    if name is None or name not in groups:
        held = first_few(map(repr, groups), 20) or "none"
        raise StoreError(f"Name a set of fits that fit_each finished in the store {opened.location}. Its sets: {held}.")
    fits = Fits(groups[name]["column"])
    members = groups[name]["members"]
    for member in members:
        value = value_of(member)
        fits.names[value] = own = member["name"]
        if (record := read_fit(opened, own)) is None:
            fits.failed[value] = member.get("failed", f"The fit {own!r} has since been removed.")
            continue
        runner = runner_of(opened, record, control, client)
        fits[value] = Fit(runner, own, lightened(opened, own, record, len(members)), {"each": {fits.column: value}})
        if record.attrs["fingerprint"] != member.get("fingerprint"):
            reason = member.get("failed", "It has been replaced since.")
            Notes().add(f"The fit for {fits.column} = {value!r} is not from the set's last call. {reason}")
    for message in failures(fits):
        Notes().add(message)
    return fits
