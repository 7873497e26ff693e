"""Drawing values on a map, with a colour scale that suits them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.path import Path

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.inputs.vectors import Frame

_MOST_OUTLINED = 700
_MOST_EVENTS = 20_000
_NO_VALUE = "0.6"
_RATIOS = ("relative_risk", "adjusted_rr", "unexplained_rr", "persistent_rr", "changing_rr", "sir")


@dataclass(frozen=True)
class Scale:
    colours: colors.Colormap
    norm: colors.Normalize
    extend: str = "neither"

    def drawable(self, values: Floats) -> Floats:
        """A ratio of zero belongs at the low end of a log scale, which would take it for a missing value."""
        return np.maximum(values, 1e-30) if isinstance(self.norm, colors.LogNorm) else values


def colour_scale(what: str, values: Floats) -> Scale:
    """Ratios diverge from 1 on a log scale, residuals from 0, and probabilities run from 0 to 1."""
    known = values[np.isfinite(values)]
    known = known if known.size else np.ones(1)
    if what.startswith("exceedance") or what == "pit":
        return Scale(colormaps["viridis"], colors.Normalize(0, 1))
    if what in ("residual", "pearson"):
        reach = float(np.abs(known).max()) or 1.0
        return Scale(colormaps["RdBu"], colors.Normalize(-reach, reach))
    # The ends are cut, so that a few extreme regions do not wash out the rest.
    if what.startswith(_RATIOS) and not what.endswith("_se"):
        positive = known[known > 0] if known.any() else np.ones(1)
        reach = np.exp(max(np.quantile(np.abs(np.log(np.clip(positive, 1e-3, 1e3))), 0.99), 0.02))
        return Scale(colormaps["RdBu_r"], colors.LogNorm(1 / reach, reach), "both")
    return Scale(colormaps["viridis"], colors.Normalize(*np.quantile(known, [0.005, 0.995])), "both")


def add_colour_bar(axes: Any, scale: Scale, label: str) -> None:
    own = np.ravel(axes).tolist()
    bar = own[0].figure.colorbar(
        ScalarMappable(scale.norm, scale.colours), ax=own if len(own) > 1 else own[0], extend=scale.extend, shrink=0.7
    )
    bar.set_label(label)
    if isinstance(scale.norm, colors.LogNorm):
        reach = float(scale.norm.vmax or 1)
        digits = 2 if reach > 1.4 else 3
        ticks = [float(f"{tick:.{digits}g}") for tick in reach ** np.linspace(-0.9, 0.9, 5)]
        bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
        bar.ax.yaxis.set_minor_locator(ticker.NullLocator())


def paths_of(rings: Rings) -> list[Path]:
    codes = np.full(len(rings.x), Path.LINETO)
    codes[rings.ring_offsets[:-1]] = Path.MOVETO
    codes[rings.ring_offsets[1:] - 1] = Path.CLOSEPOLY
    vertices = np.column_stack([rings.x, rings.y])
    ends = rings.vertex_offsets.tolist()
    return [Path(vertices[start:stop], codes[start:stop]) for start, stop in pairwise(ends)]


def draw_regions(ax: Axes, paths: list[Path], values: Floats, scale: Scale) -> PathCollection:
    """Outlines would bury small regions, so only a small lattice has them."""
    outlined = len(paths) <= _MOST_OUTLINED
    collection = PathCollection(
        paths,
        array=np.ma.masked_invalid(scale.drawable(values)),
        cmap=scale.colours.with_extremes(bad=_NO_VALUE),
        norm=scale.norm,
        edgecolors="0.35" if outlined else "face",
        linewidths=0.2 if outlined else 0.1,
        antialiaseds=outlined,
        rasterized=not outlined,
    )
    ax.add_collection(collection, autolim=False)
    return collection


def draw_surface(ax: Axes, values: xr.DataArray, scale: Scale) -> Any:
    transform = values.rio.transform()
    rows, cols = values.shape
    extent = (transform.c, transform.c + transform.a * cols, transform.f + transform.e * rows, transform.f)
    shown = scale.drawable(values.to_numpy())
    return ax.imshow(shown, cmap=scale.colours, norm=scale.norm, extent=extent, interpolation="nearest")


def draw_events(ax: Axes, x: Floats, y: Floats) -> None:
    every = -(-len(x) // _MOST_EVENTS)
    size = float(np.clip(2000 / len(x), 0.3, 10))
    ax.scatter(x[::every], y[::every], s=size, c="black", edgecolors="white", linewidths=size / 25)


def finish_map(ax: Axes, frame: Frame, title: str) -> None:
    low, high = frame.bounds.reshape(2, 2)
    margin = (high - low) * 0.02
    east, north = frame.space.scales((low + high)[1] / 2)
    ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]), ylim=(low[1] - margin[1], high[1] + margin[1]))
    ax.set(xticks=[], yticks=[], aspect=float(north / east), facecolor="0.85")
    ax.spines[:].set_visible(False)
    ax.set_title(title, fontsize="medium", parse_math=False)


def panel_size(frame: Frame, longer: float) -> tuple[float, float]:
    """The width and height, in inches, of a map whose longer side is given."""
    low, high = frame.bounds.reshape(2, 2)
    sides = (high - low) * np.array(frame.space.scales((low + high)[1] / 2))
    width, height = np.maximum(sides / sides.max(), 0.4) * longer
    return float(width), float(height)
