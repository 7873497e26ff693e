"""Fits that a store already holds."""

from typing import Any

from sdalgcp_dask.api.fitted_model import Fit
from sdalgcp_dask.control import Control
from sdalgcp_dask.errors import StoreError, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.store.store import Store


def open_fit(store: Any, name: str = "default", *, client: Any = None) -> Fit:
    """A stored fit. It needs none of the files that it was made from."""
    opened = Store.open(store, create=False)
    if (record := opened.read_fit(name)) is None:
        held = first_few(map(repr, opened.fit_names()), 20) or "none"
        raise StoreError(f"The store {opened.location} has no finished fit named {name!r}. Its fits: {held}.")
    control = Control(**(record.attrs["control"] | {"progress": None, "threads": None}))
    return Fit(Runner(opened, control, client), name, record)
