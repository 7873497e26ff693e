"""Rasters and monitors that are opened once, for many fits."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from sdalgcp_dask.errors import Notes
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.regions import Regions

_Layers = TypeVar("_Layers")


class SharedLayers:
    """The layers that were last opened, which serve any fit of the same regions and times."""

    def __init__(self) -> None:
        self._regions: Regions | None = None
        self._times = np.zeros(0)
        self._layers: Any = None
        self._warnings: list[str] = []

    def open(self, data: ModelData, notes: Notes, make: Callable[[], _Layers]) -> _Layers:
        """``make`` opens the layers, and adds its warnings to ``notes``."""
        times = np.zeros(0) if data.times is None else data.times
        if data.regions is not self._regions or not np.array_equal(times, self._times):
            earlier = len(notes.messages)
            self._layers = make()
            self._warnings = notes.messages[earlier:]
            self._regions = data.regions
            self._times = times
        for message in self._warnings:
            notes.add(message)
        return self._layers
