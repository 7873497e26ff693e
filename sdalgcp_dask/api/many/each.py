"""One fit for each value of a column: ordering them, recording them in the store, naming them, and opening them."""

from __future__ import annotations  # so that help() shows the types by their short names

import inspect
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from datetime import date
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.api.fitting import fit
from sdalgcp_dask.api.many.side_by_side import Order, fit_side_by_side, lightened
from sdalgcp_dask.api.stored_fits import open_store, runner_of
from sdalgcp_dask.core.sources import StoreSource, TableSource, VectorSource
from sdalgcp_dask.errors import HeldNotes, Notes, StoreError, first_few
from sdalgcp_dask.fitting.job import check_naming, open_runner
from sdalgcp_dask.fitting.stored.migration import read_fit
from sdalgcp_dask.inputs.each_value import EachValue
from sdalgcp_dask.inputs.tables.spellings import spelling_of
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import DamageError
from sdalgcp_dask.store.store import UNCONVERGED, Store

if TYPE_CHECKING:
    from distributed import Client

_LONGEST = 22  # characters of a text that a name keeps
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # which no file may be named on Windows
GROUPS = "each"


class Fits(dict[Hashable, Fit]):
    """``{value: Fit}``. ``failed`` says why a value has no fit, and ``names`` gives each value's stored name."""

    def __init__(self, column: str) -> None:
        super().__init__()
        self.column = column
        self.failed: dict[Hashable, str] = {}
        self.names: dict[Hashable, str] = {}

    def __repr__(self) -> str:
        states = {value: "converged" if fitted.converged else "DID NOT CONVERGE" for value, fitted in self.items()}
        states |= {value: f"FAILED: {reason}" for value, reason in self.failed.items()}
        return "\n".join([f"Fits of each {self.column!r}", *(f"  {value!r}: {states[value]}" for value in self.names)])


class Group:
    """The orders of one call. Making it reads the files, and refuses what is wrong for every value."""

    def __init__(
        self, column: str, arguments: Mapping[str, Any], store: Store, control: Control, name: str, overwrite: bool
    ) -> None:
        check_naming(name, overwrite)
        self.reader = EachValue(column, arguments)
        self.name = column if name == "default" else name
        self.orders = []
        for position, value in enumerate(self.reader.values):
            notes = HeldNotes()
            read = partial(self.reader.read, position, notes)
            own_name = fit_name(self.name, value)
            label = f"{self.name}: {spelling_of(value)}"
            self.orders.append(Order(own_name, read, notes, arguments, store, control, overwrite, label))

    def gather(self, outcomes: Sequence[Fit | Exception]) -> Fits:
        """Record the outcomes of the orders, and raise their warnings."""
        fits = Fits(self.reader.column)
        for position, (value, outcome) in enumerate(zip(self.reader.values, outcomes, strict=True)):
            fits.names[value] = outcome._data.name if isinstance(outcome, Fit) else self.orders[position].name
            if isinstance(outcome, Fit):
                outcome._data.given = self.reader.arguments_of(position)
                fits[value] = outcome
            else:
                fits.failed[value] = str(outcome)
        if fits:
            _record(next(iter(fits.values()))._data.runner.store, self.name, fits)
        self._warn(fits)
        return fits

    def _warn(self, fits: Fits) -> None:
        """Each warning once, with the values that it concerns unless it concerns them all."""
        concerned = defaultdict(list)
        for value, order in zip(self.reader.values, self.orders, strict=True):
            for message in order.notes.messages if value in fits else ():
                concerned[message].append(value)
        notes = Notes()
        for message, values in concerned.items():
            is_of_all = len(values) == len(fits.names)
            notes.add(message if is_of_all else f"{fits.column} = {first_few(map(repr, values))}: {message}")


def failures(fits: Fits) -> list[str]:
    """A sentence for each reason why a value has no fit."""
    concerned = defaultdict(list)
    for value, reason in fits.failed.items():
        concerned[reason].append(value)
    return [
        f"There is no fit for {fits.column} = {first_few(map(repr, values))}. {reason}"
        for reason, values in concerned.items()
    ]


def _record(store: Store, name: str, fits: Fits) -> None:
    if not store.keeps_writes:
        return
    members = []
    for value, own_name in fits.names.items():
        if own_name.endswith(UNCONVERGED):
            state = {"failed": "Its fit did not converge."}
        elif value in fits:
            state = {"fingerprint": fits[value].provenance["fingerprint"]}
        else:
            state = {"failed": fits.failed[value]}
        members.append({"name": own_name.removesuffix(UNCONVERGED), **_described(value), **state})
    path = f"{GROUPS}/{safe_name(name)}"
    if fits.failed or not all(fitted.converged for fitted in fits.values()):
        # Only a whole set takes the place of an earlier one.
        names = {member["name"] for member in members}
        members += [member for member in store.attribute(path, "members") or () if member["name"] not in names]
    about = {"name": name, "column": fits.column, "members": members}
    if store.attribute(path, "members") != members or store.attribute(path, "column") != fits.column:
        store.make_group(GROUPS)
        store.put_attributes(path, about)


def _described(value: Hashable) -> dict[str, Any]:
    if isinstance(value, date):
        return {"value": value.isoformat(), "kind": "time" if isinstance(value, pd.Timestamp) else "date"}
    return {"value": value if isinstance(value, str | int | float) else str(value)}


def value_of(member: Mapping[str, Any]) -> Hashable:
    if "kind" not in member:
        return member["value"]
    moment = pd.Timestamp(member["value"])
    return moment if member["kind"] == "time" else moment.date()


def recorded_groups(store: Store) -> dict[str, dict[str, Any]]:
    """What each call recorded, by its name."""
    try:
        found = [store.attributes(f"{GROUPS}/{child}") for child in store.children(GROUPS)]
    except DamageError:
        raise StoreError(f"The store {store.location} is damaged at {GROUPS}. Run the fits again.") from None
    return {about["name"]: about for about in found if about}


def _letters(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9]+", "-", plain).strip("-")


def _marked(text: str) -> str:
    return f"{_letters(text)[:_LONGEST] or 'x'}+{fingerprint(text)[:8]}"


def safe_name(text: str) -> str:
    """Different texts give different names, even on a file system that ignores case."""
    is_plain = re.fullmatch(rf"[a-z0-9][a-z0-9_-]{{0,{_LONGEST + 8}}}", text) and not _DEVICES.fullmatch(text)
    return text if is_plain else _marked(text)


def fit_name(group: str, value: Hashable) -> str:
    """It depends on no other value, so a table may gain or lose values without a refit."""
    return f"{safe_name(group)}.{safe_name(spelling_of(value))}"


def file_labels(values: Sequence[Hashable]) -> list[str]:
    """For each value, text that may stand in a file's name. Only those that would be alike gain a mark."""
    texts = [spelling_of(value) for value in values]
    labels = [re.sub(r"\W+", "-", text).strip("-")[:60] for text in texts]
    counts = Counter(label.casefold() for label in labels)
    return [
        label if label and counts[label.casefold()] == 1 and not _DEVICES.fullmatch(label) else _marked(text)
        for text, label in zip(texts, labels, strict=True)
    ]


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
