"""The commands that work on a store: those that look after it, and those that make pages of its fits."""

import json
import math
from argparse import Namespace
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

from sdalgcp_dask.api import atlases
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.api.many.each import open_each, recorded_groups, safe_name, value_of
from sdalgcp_dask.api.stored_fits import open_fit
from sdalgcp_dask.cli.kinds.pages import ATLAS_KEYS
from sdalgcp_dask.cli.own_files import page_path, replacing
from sdalgcp_dask.core.machine import size_text
from sdalgcp_dask.errors import InputError, StoreError, StoreOutageError, first_few
from sdalgcp_dask.fitting.stored.identity import METHOD
from sdalgcp_dask.fitting.stored.migration import todays_facts
from sdalgcp_dask.inputs.tables.spellings import spelling_of
from sdalgcp_dask.store.claims import prune_store
from sdalgcp_dask.store.store import Store


def status(given: Namespace) -> int:
    store = Store.open(given.store, create=False)
    stages = [(kind, key) for kind in store.children("stages") for key in store.children(f"stages/{kind}")]
    state = {
        "store": store.location,
        "format": store.format,
        "bytes": store.files.size(""),
        "stages": [_stage_state(store, kind, key) for kind, key in stages],
        "checkpoints": len(store.children("checkpoints")),
        "fits": [_fit_state(store, name) for name in store.children("fits") if store.files.names(f"fits/{name}")],
    }
    print(json.dumps(state, indent=2) if given.json else _as_text(state))
    return 0


def _stage_state(store: Store, kind: str, key: str) -> dict[str, Any]:
    path = f"stages/{kind}/{key}"
    tiles = store.children(path)
    finished = sum(store.has(f"{path}/{tile}") for tile in tiles)
    total = max(store.tile_count(path), len(tiles))
    return {"kind": kind, "key": key, "tiles": total, "finished": finished, "damaged": len(tiles) - finished}


def _fit_state(store: Store, name: str) -> dict[str, Any]:
    try:
        version, facts = store.current_facts(name)
        store.read(version)
    except StoreOutageError:
        raise
    except StoreError as error:
        return {"name": name, "error": str(error)}
    facts = todays_facts(facts)
    results = f"results/{name}"
    return {
        "name": name,
        **{fact: facts[fact] for fact in ("fingerprint", "method", "formula", "converged", "warnings", "versions")},
        "loglik": facts["loglik"] if math.isfinite(facts["loglik"]) else None,
        "inputs": facts["inputs"],
        "results": results if store.attribute(results, "sdalgcp_fingerprint") == facts["fingerprint"] else None,
    }


def _as_text(state: dict[str, Any]) -> str:
    lines = [f"{state['store']}: {size_text(state['bytes'])}", "", f"{'stage':<12}{'key':<26}finished tiles"]
    for stage in state["stages"]:
        broken = f" ({stage['damaged']:,} damaged or partly written)" if stage["damaged"] else ""
        lines.append(f"{stage['kind']:<12}{stage['key']:<25} {stage['finished']:,} of {stage['tiles']:,}{broken}")
    lines += ["", f"Optimiser checkpoints: {state['checkpoints']}", f"Fits: {len(state['fits'])}"]
    for fit in state["fits"]:
        if "error" in fit:
            lines.append(f"  {fit['name']}: {fit['error']}")
            continue
        loglik = math.nan if fit["loglik"] is None else fit["loglik"]
        outcome = "converged" if fit["converged"] else "NOT CONVERGED"
        outcome += ", by an earlier version of the method" if fit["method"] < METHOD else ""
        lines.append(f"  {fit['name']}: {fit['formula']}, log-likelihood {loglik:,.2f}, {outcome}")
    return "\n".join(lines)


def prune(given: Namespace) -> int:
    store = Store.open(given.store, create=False)
    pruning = prune_store(store, dry_run=given.dry_run)
    counts = Counter[str]()
    sizes = Counter[str]()
    for path, size in pruning.sizes.items():
        kind = path.rpartition("/")[0]
        counts[kind] += 1
        sizes[kind] += size
    for kind, count in counts.items():
        print(f"{kind:<24}{count:>6,}{size_text(sizes[kind]):>14}")
    verb = "Would remove" if given.dry_run else "Removed"
    print(f"{verb} {counts.total():,} groups, {size_text(sizes.total())}, from {store.location}.")
    if pruning.spared:
        print(f"Kept {len(pruning.spared):,} more that a running process is using.")
    return 0


_PAGE_KEYS = ("title", "reference", "standard", "hide_below", "notes")


def _page_options(given: Namespace, *own: str) -> dict[str, Any]:
    return {key: getattr(given, key) for key in (*_PAGE_KEYS, *own)} | {"labels": dict(given.label or ())}


def report(given: Namespace) -> int:
    store = Store.open(given.store, create=False)
    names = store.fit_names()
    fitted = _open(given.store, store, given.name or (names[0] if len(names) == 1 else "default"))
    options = _page_options(given)
    path = page_path(given.out, given.store, [fitted], given.overwrite)
    twin = atlases.protected_fits({"": fitted}, given.hide_below, _rest_of_sets(given.store, store, [fitted]))[""]
    with replacing(path, [fitted, twin], (), given.overwrite):
        print(f"Wrote {twin.report(given.out, given.threshold or (), **options)}")
    return 0


def atlas(given: Namespace) -> int:
    store = Store.open(given.store, create=False)
    groups = recorded_groups(store)
    names = given.name or [_sole_name(store)]
    fits: dict[Hashable, Fit] = {}
    missing: list[Hashable] = []
    for name in names:
        if name in groups and name not in store.fit_names():
            found = open_each(given.store, name)
            missing += found.failed
            fits |= {value if len(names) == 1 else f"{name}: {value}": fit for value, fit in found.items()}
        else:
            fits[name] = _open(given.store, store, name)
    options = _page_options(given, *ATLAS_KEYS)
    if given.groups is not None:
        options["groups"] = atlases.groups_by_id(fits.values(), given.groups)
    path = page_path(given.out, given.store, fits.values(), given.overwrite)
    twins = atlases.protected_fits(fits, given.hide_below, _rest_of_sets(given.store, store, fits.values()))
    shown = twins["default"] if list(twins) == ["default"] else twins
    with replacing(path, [*fits.values(), *twins.values()], missing, given.overwrite):
        print(f"Wrote {atlases.atlas(shown, given.out, **options)}")
    return 0


def _rest_of_sets(location: str, store: Store, fits: Iterable[Fit]) -> Iterator[Fit]:
    """The other values of ``each``, whose pages a reader may subtract from these fits'."""
    own = {fitted._data.name for fitted in fits}
    for group in recorded_groups(store).values():
        names = {member["name"] for member in group["members"]}
        if names & own:
            yield from (open_fit(location, name) for name in store.fit_names() if name in names - own)


def _sole_name(store: Store) -> str:
    """That of the store's only fit or set of fits, or else the default."""
    groups = recorded_groups(store)
    of_groups = tuple(f"{safe_name(name)}." for name in groups)
    names = [*groups, *(name for name in store.fit_names() if not name.startswith(of_groups))]
    if len(names) > 1 and "default" not in names:
        raise InputError(f"The store holds {first_few(map(repr, names), 20)}. Choose with --name, which may repeat.")
    return names[0] if len(names) == 1 else "default"


def _open(location: str, store: Store, name: str) -> Fit:
    """A fit by its name, or by its value if that is in just one set."""
    members = [(group["column"], member) for group in recorded_groups(store).values() for member in group["members"]]
    values = {member["name"]: {column: value_of(member)} for column, member in members}
    meant = [member["name"] for _, member in members if name in (str(value_of(member)), spelling_of(value_of(member)))]
    if name not in store.fit_names() and meant:
        if len(meant) > 1:
            raise InputError(f"{name!r} is a value of several sets. Give one of {first_few(map(repr, meant))}.")
        name = meant[0]
    fitted = open_fit(location, name)
    if name in values:
        fitted._data.given = {"each": values[name]}
    return fitted
