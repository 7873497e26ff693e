"""One step of the work, as tiles in the store."""

from collections.abc import Iterable
from dataclasses import dataclass

from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.store import Store


@dataclass(frozen=True)
class Stage:
    """The tiles of one step of the work, named by a fingerprint of all that they depend on."""

    store: Store
    kind: str
    key: str
    n_tiles: int

    @property
    def path(self) -> str:
        return f"stages/{self.kind}/{self.key}"

    def tile_path(self, index: int) -> str:
        if not 0 <= index < self.n_tiles:
            raise IndexError(f"Stage {self.kind} has {self.n_tiles} tiles, so no tile {index}.")
        return f"{self.path}/{int(index)}"

    def read(self, index: int, names: Iterable[str] | None = None) -> Record:
        return self.store.read(self.tile_path(index), names)

    def shared(self, index: int = 0) -> Record:
        """As ``read``, once in each process. Callers must not change the arrays."""
        return cached((self.path, index), lambda: self.read(index))

    def is_intact(self) -> bool:
        return all(self.store.has(self.tile_path(index)) for index in range(self.n_tiles))
