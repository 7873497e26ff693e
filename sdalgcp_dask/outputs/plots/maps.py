"""The parts of a map: its colour scale, its scale bar, its regions, surface and events, and its frame and insets."""

import re
import textwrap
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea
from matplotlib.patches import Rectangle
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from scipy.spatial import KDTree

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.inputs.vectors.reading import Frame
from sdalgcp_dask.posterior.targets.succession import rings_of
from sdalgcp_dask.stages.regions.polygons import Polygons
from sdalgcp_dask.store.cache import cached

_MOST_OUTLINED = 700
_MOST_EVENTS = 20_000
_NO_VALUE = "0.6"
_LEGEND_POINTS = 12
_BAR_LENGTH = 6.0  # inches
_VERDICT_COLOURS = ("#3c85bd", "#f7f5f0", "#c8402f")
# By the widest ratio that each suits.
_RATIO_TICKS = {
    1.06: (0.96, 0.98, 0.99, 1, 1.01, 1.02, 1.04),
    1.22: (0.85, 0.9, 0.95, 1, 1.05, 1.1, 1.2),
    1.5: (0.7, 0.8, 0.9, 1, 1.1, 1.2, 1.4),
    3: (0.4, 0.5, 0.7, 1, 1.5, 2, 2.5),
    12: (0.1, 0.2, 0.5, 1, 2, 5, 10),
    100: (0.03, 0.1, 0.3, 1, 3, 10, 30),
    np.inf: (0.001, 0.01, 0.1, 1, 10, 100, 1000),
}
_RATIOS = ("relative_risk", "adjusted_rr", "persistent_rr", "changing_rr", "sir")
_MOST_INSETS = 3
_INSET_LETTERS = 22  # in a line of its name
_SMALL = 1 / 50  # of the map's longer side
_SEARCHED = 1 / 14  # of that side: the window in which small areas are counted
_WIDEST = 1 / 5
_AREAS_ACROSS = 45
_FEWEST_AREAS = 4


@dataclass(frozen=True)
class Scale:
    colours: colors.Colormap
    norm: colors.Normalize
    extend: str = "neither"

    def drawable(self, values: Floats) -> Floats:
        """A ratio of zero belongs at the low end of a log scale, which would take it for a missing value."""
        return np.maximum(values, 1e-30) if isinstance(self.norm, colors.LogNorm) else values


def colour_scale(what: str, values: Floats) -> Scale:
    """Ratios diverge from 1 on a log scale, residuals from 0, and probabilities run from 0 to 1.

    Red always means more cases.
    """
    known = values[np.isfinite(values)]
    known = known if known.size else np.ones(1)
    if what.startswith("exceedance") or what in ("pit", "outbreak_probability"):
        return Scale(colormaps["viridis"], colors.Normalize(0, 1))
    if what == "verdict":
        return Scale(colors.ListedColormap(_VERDICT_COLOURS), colors.BoundaryNorm([-1.5, -0.5, 0.5, 1.5], 3))
    if what in ("residual", "pearson"):
        reach = float(np.abs(known).max()) or 1.0
        return Scale(colormaps["RdBu_r"], colors.Normalize(-reach, reach))
    # The ends are cut, so that a few extreme regions do not wash out the rest.
    if what.startswith(_RATIOS) and not what.endswith("_se"):
        positive = known[known > 0] if known.any() else np.ones(1)
        reach = np.exp(max(np.quantile(np.abs(np.log(np.clip(positive, 1e-3, 1e3))), 0.99), 0.02))
        return Scale(colormaps["RdBu_r"], colors.LogNorm(1 / reach, reach), "both")
    return Scale(colormaps["viridis"], colors.Normalize(*np.quantile(known, [0.005, 0.995])), "both")


def add_colour_bar(axes: Any, scale: Scale, label: str) -> None:
    """Below the maps, where a long label has room."""
    own = np.ravel(axes).tolist()
    figure = own[0].figure
    bar = figure.colorbar(
        ScalarMappable(scale.norm, scale.colours),
        ax=own if len(own) > 1 else own[0],
        extend=scale.extend,
        location="bottom",
        shrink=min(0.95, _BAR_LENGTH / figure.bbox.width * figure.dpi) if len(own) > 1 else 0.95,
        aspect=28,
        pad=0.03,
        panchor=False,
    )
    bar.set_label(label, fontsize=_LEGEND_POINTS, parse_math=False)
    bar.ax.tick_params(labelsize=_LEGEND_POINTS)
    bar.ax.xaxis.set_minor_locator(ticker.NullLocator())
    if isinstance(scale.norm, colors.BoundaryNorm):
        bar.set_ticks([-1, 0, 1], labels=["likely\nlower", "not clearly\ndifferent", "likely\nhigher"])
    elif isinstance(scale.norm, colors.LogNorm):
        ticks = ratio_ticks(float(scale.norm.vmax or 1))
        bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
    else:
        bar.locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])


def ratio_ticks(reach: float) -> list[float]:
    """Round ratios between ``1 / reach`` and ``reach``, with 1 among them."""
    ladder = next(ticks for widest, ticks in _RATIO_TICKS.items() if reach < widest)
    return [tick for tick in ladder if 1 / reach <= tick <= reach]


def add_scale_bar(ax: Axes, frame: Frame) -> None:
    """Below the map, so that it covers no area. Its length holds at the map's middle."""
    low, high = frame.bounds.reshape(2, 2)
    space = frame.space
    ground = float(space.scales((low + high)[1] / 2)[0]) * (1 if space.crs is None else space.metres_per_unit)
    longest = (high - low)[0] * ground / 3
    power = 10 ** np.floor(np.log10(longest))
    length = max(round_length for round_length in power * np.array([1, 2, 5]) if round_length <= longest * (1 + 1e-9))
    label = f"{length / 1000:,g} km" if length >= 1000 else f"{length:g} m"
    bar = AuxTransformBox(ax.transData)
    bar.add_artist(Line2D([0, length / ground], [0, 0], color="0.15", linewidth=2.5, solid_capstyle="butt"))
    text = TextArea(f"{length:,g} {space.unit}" if space.crs is None else label, textprops={"size": _LEGEND_POINTS - 1})
    row = HPacker(children=[bar, text], align="center", sep=5)
    place: dict[str, Any] = {"bbox_to_anchor": (0, 0), "bbox_transform": ax.transAxes}
    ax.add_artist(AnchoredOffsetbox("upper left", child=row, pad=0.2, borderpad=0.1, frameon=False, **place))


def region_paths(polygons: Polygons) -> list[Path]:
    """Making them takes longer than drawing them, and a report has many maps."""
    return cached(("paths", polygons.key), lambda: paths_of(rings_of(polygons)))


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
        in_layout=False,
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


def finish_map(ax: Axes, frame: Frame, title: str, with_scale_bar: bool = True) -> None:
    low, high = frame.bounds.reshape(2, 2)
    margin = (high - low) * 0.02
    east, north = frame.space.scales((low + high)[1] / 2)
    ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]), ylim=(low[1] - margin[1], high[1] + margin[1]))
    ax.set(xticks=[], yticks=[], aspect=float(north / east), facecolor="0.88")
    ax.spines[:].set_visible(False)
    ax.set_title(title, fontsize=_LEGEND_POINTS, parse_math=False)
    if with_scale_bar:
        add_scale_bar(ax, frame)


def finish_inset(ax: Axes, frame: Frame, letter: str, name: str, whole: Axes) -> None:
    """Frame the inset, and mark its place on the whole map."""
    finish_map(ax, frame, textwrap.fill(f"Around {name}", _INSET_LETTERS, max_lines=2))
    west, south, east, north = frame.bounds
    ax.set(xlim=(west, east), ylim=(south, north))
    ax.spines[:].set_visible(True)
    whole.add_patch(Rectangle((west, south), east - west, north - south, fill=False, linewidth=1.2))
    halo = withStroke(linewidth=3, foreground="white")
    style: dict[str, Any] = {"size": _LEGEND_POINTS, "weight": "bold", "path_effects": [halo]}
    whole.annotate(letter, (east, north), (2, 0), textcoords="offset points", **style)
    ax.annotate(letter, (0, 1), (4, -4), xycoords="axes fraction", textcoords="offset points", va="top", **style)


def place_name(names: np.ndarray, boxes: Floats, frame: Frame) -> str:
    """That of the area in the middle of a frame. Numbered areas, such as "Leeds 045A", give their commonest stem."""
    offsets = boxes[:, :2] + boxes[:, 2:] - frame.bounds[:2] - frame.bounds[2:]
    central = names[np.argsort(np.hypot(*offsets.T))[: 1 + len(names) // 10]]
    stem, count = Counter(re.sub(r"\s+\d\w*$", "", str(name)) for name in central).most_common(1)[0]
    return stem if count > 2 else str(central[0])


def panel_size(frame: Frame, longer: float) -> tuple[float, float]:
    """The width and height, in inches, of a map whose longer side is given."""
    low, high = frame.bounds.reshape(2, 2)
    sides = (high - low) * np.array(frame.space.scales((low + high)[1] / 2))
    width, height = np.maximum(sides / sides.max(), 0.4) * longer
    return float(width), float(height)


def inset_frames(frame: Frame, bounds: Floats) -> list[Frame]:
    """Squares around the densest groups of small areas, from the areas' boxes (n, 4)."""
    low, high = frame.bounds.reshape(2, 2)
    scales = np.array(frame.space.scales((low + high)[1] / 2))
    length = ((high - low) * scales).max()
    sides = np.sqrt(((bounds[:, 2:] - bounds[:, :2]) * scales).prod(axis=1))
    is_small = sides < _SMALL * length
    centres = (bounds[is_small, :2] + bounds[is_small, 2:]) / 2 * scales
    sides = sides[is_small]
    frames: list[Frame] = []
    while len(frames) < _MOST_INSETS and len(centres) >= _FEWEST_AREAS:
        tree = KDTree(centres)
        candidates = centres[:: -(-len(centres) // 2000)]
        counts = tree.query_ball_point(candidates, _SEARCHED * length / 2, p=np.inf, return_length=True)
        if counts.max() < _FEWEST_AREAS:
            break
        group = tree.query_ball_point(candidates[counts.argmax()], _SEARCHED * length / 2, p=np.inf)
        middle = centres[group].mean(axis=0)
        half = min(np.median(sides[group]) * min(_AREAS_ACROSS, 6 * np.sqrt(len(group))), _WIDEST * length) / 2
        frames.append(Frame(frame.space, np.r_[(middle - half) / scales, (middle + half) / scales]))
        is_far = np.abs(centres - middle).max(axis=1) > max(2 * half, _SEARCHED * length)
        centres = centres[is_far]
        sides = sides[is_far]
    return sorted(frames, key=lambda each: -each.bounds[1])
