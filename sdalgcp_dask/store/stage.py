"""One step of the work, as tiles in the store."""

from collections.abc import Iterable, Iterator, Sequence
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

    def read_each(self, names: Sequence[str] | None = None, tiles: Iterable[int] | None = None) -> Iterator[Record]:
        """As ``read`` for each of the tiles in turn, and by default for all."""
        chosen = range(self.n_tiles) if tiles is None else tiles
        return self.store.overlapped(lambda index: self.read(index, names), chosen)

    def shared(self, index: int = 0) -> Record:
        """As ``read``, once in each process. Callers must not change the arrays."""
        return cached((self.path, index), lambda: self.read(index))

    def missing(self) -> list[int]:
        """The tiles that are not there, or are damaged."""
        found = self.store.overlapped(self.store.has, map(self.tile_path, range(self.n_tiles)))
        return [index for index, is_there in enumerate(found) if not is_there]

    def is_intact(self) -> bool:
        return not self.missing()
