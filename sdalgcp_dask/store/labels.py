"""The regions' ids and times as arrays that a store can hold, and back."""

from typing import Any

import numpy as np
import pandas as pd


def storable(labels: Any) -> tuple[np.ndarray, str]:
    """Numbers or text, and the type that they stand for."""
    index = pd.Index(labels).infer_objects()
    if isinstance(index, pd.DatetimeIndex) and index.tz is None:
        return index.to_numpy("datetime64[s]").astype(np.int64), "datetime64[s]"
    if index.dtype.kind in "iuf":
        return index.to_numpy(float if index.dtype.kind == "f" else np.int64), "number"
    return np.array([str(label) for label in index.to_numpy(object)], dtype=object), "text"


def as_labels(stored: np.ndarray, kind: str) -> np.ndarray:
    return stored.astype(kind) if kind.startswith("datetime") else stored
