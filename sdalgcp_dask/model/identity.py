"""What makes two fits the same one: all that the estimates depend on, and nothing else."""

from dataclasses import dataclass
from functools import cached_property

from sdalgcp_dask.control import Control
from sdalgcp_dask.formula.language import tokens_of
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.stages.polygons import polygons_key
from sdalgcp_dask.store.keys import fingerprint, hashed_fields
from sdalgcp_dask.store.labels import storable
from sdalgcp_dask.store.records import Record

_NO_EFFECT = ("progress", "tile_size", "raster_tile", "threads")


@dataclass(frozen=True)
class FitIdentity:
    request: Request
    control: Control
    raster_keys: dict[str, str]

    @cached_property
    def key(self) -> str:
        return self._key_with("".join(tokens_of(self.request.data.formula.text)))

    def made(self, stored: Record) -> bool:
        """Whether a stored fit came from these inputs."""
        text = self.request.data.formula.text
        if tokens_of(stored.attrs["formula"]) != tokens_of(text):
            return False
        found = stored.attrs["fingerprint"]
        # The first release hashed a formula without the spaces inside its quotes.
        return found == self.key or found == self._key_with("".join(text.split()))

    def _key_with(self, formula: str) -> str:
        request = self.request
        data = request.data
        regions = data.regions
        return fingerprint(
            (formula, data.formula.level_order, request.options),
            (polygons_key(regions.rings, regions.space), storable(regions.ids), regions.order, regions.names),
            (data.times, data.low, data.high, data.has_row, data.columns, request.pattern),
            (self.raster_keys, request.layers.monitors),
            {name: value for name, value in hashed_fields(self.control).items() if name not in _NO_EFFECT},
        )
