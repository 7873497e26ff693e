"""The commands that look after a store."""

from argparse import Namespace

from sdalgcp_dask.api.stored_fits import open_fit
from sdalgcp_dask.errors import StoreError
from sdalgcp_dask.machine import size_text
from sdalgcp_dask.store.store import Store


def status(given: Namespace) -> int:
    store = Store.open(given.store, create=False)
    print(f"{store.location}: {size_text(store.files.size(''))}\n\n{'stage':<12}{'key':<26}finished tiles")
    for kind in store.children("stages"):
        for key in store.children(f"stages/{kind}"):
            path = f"stages/{kind}/{key}"
            tiles = store.children(path)
            done = sum(store.has(f"{path}/{tile}") for tile in tiles)
            total = max(store.tile_count(path), len(tiles))
            broken = f" ({len(tiles) - done:,} damaged or partly written)" if done < len(tiles) else ""
            print(f"{kind:<12}{key:<26}{done:,} of {total:,}{broken}")
    print(f"\nOptimiser checkpoints: {len(store.children('checkpoints'))}\nFits: {len(store.fit_names())}")
    for name in store.fit_names():
        try:
            found = open_fit(store, name)
        except StoreError as error:
            print(f"  {name}: {error}")
            continue
        state = "converged" if found.converged else "NOT CONVERGED"
        print(f"  {name}: {found._data.facts['formula']}, log-likelihood {found.loglik:,.2f}, {state}")
    return 0
