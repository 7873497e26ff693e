"""What a report is made of. The template draws each kind of block by its class's name."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdalgcp_dask.errors import number
from sdalgcp_dask.outputs.words import decimals_beside_one

_WIDEST_PAIRED = 7.0  # inches: a wider figure takes a row, so that its text stays readable


@dataclass(frozen=True)
class Text:
    text: str
    is_warning: bool = False


@dataclass(frozen=True)
class Bullets:
    lines: Sequence[str]


@dataclass(frozen=True)
class Facts:
    lines: Mapping[str, str]


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame


@dataclass(frozen=True)
class Image:
    data: str
    caption: str
    is_wide: bool

    @classmethod
    def of(cls, figure: Figure, caption: str) -> "Image":
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
        return cls(base64.b64encode(buffer.getvalue()).decode(), caption, figure.get_figwidth() > _WIDEST_PAIRED)

    @classmethod
    def around(cls, axes: Axes | np.ndarray, caption: str) -> "Image":
        """The whole figure of the axes that a plot returns."""
        return cls.of(np.array(axes).flat[0].figure, caption)


Block = Text | Bullets | Facts | Table | Image


def probability_text(value: float) -> str:
    """No model is certain, so none is printed as 0 or 1."""
    if value != value:
        return "-"
    return ">0.999" if value > 0.999 else "<0.001" if value < 0.001 else f"{value:.3f}"


def bound_text(bound: float) -> str:
    """For a table, where a bound that is only near 1 must not read as 1."""
    text = number(bound)
    return f"{bound:.{decimals_beside_one(bound)}f}" if text == "1" else text


def ratio_text(value: float, lower: float, upper: float) -> str:
    """With enough decimals to tell the bounds from each other, and from 1."""
    for decimals in range(2, 9):
        if upper - lower >= 5 * 10.0**-decimals and lower >= 10.0**-decimals:
            break
    else:
        decimals = 2
    decimals = max(decimals, decimals_beside_one(lower), decimals_beside_one(upper))
    shown = [f"{each:,.{decimals}f}" if each < 1e6 else f"{each:.2g}" for each in (value, lower, upper)]
    return f"{shown[0]} (95% interval {shown[1]} to {shown[2]})"
