"""The commands that look after a store."""

import json
import math
from argparse import Namespace
from collections import Counter
from typing import Any

from sdalgcp_dask.errors import StoreError, StoreOutageError
from sdalgcp_dask.machine import size_text
from sdalgcp_dask.model.identity import METHOD
from sdalgcp_dask.model.migration import todays_facts
from sdalgcp_dask.store.pruning import prune_store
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
