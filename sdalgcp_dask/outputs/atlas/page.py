"""The atlas: one HTML file that holds its data, its scripts, the map library, and its outlines packed on a grid."""

import base64
import hashlib
import re
import zlib
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np
import pyproj
import xarray as xr
from markupsafe import Markup

from sdalgcp_dask import __version__
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.forecasts.forecast import forecast_again
from sdalgcp_dask.analysis.protection import protected
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference
from sdalgcp_dask.analysis.regional import predict_regions
from sdalgcp_dask.analysis.strata import standardisation_of
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.sources import FilePath
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.inputs.strata.values import Standard
from sdalgcp_dask.outputs.atlas.layers import Layer, check_forecast
from sdalgcp_dask.outputs.atlas.options import AtlasOptions
from sdalgcp_dask.outputs.files.destinations import failures_named, page_destination, written_whole
from sdalgcp_dask.outputs.words import counted_times, default_title, hiding_words, time_name
from sdalgcp_dask.posterior.targets.succession import rings_of

_FINEST_DETAIL = 1024  # cells across an area
_COARSEST_DETAIL = 8
_MOST_CELLS = 2**30  # across the map, so that a coordinate fits 32 bits
MOST_VERTICES = 2_500_000  # about 10 MB
_PAGE = files(__package__) / "atlas_page"
_LEAFLET = files("xstatic.pkg.leaflet") / "data"
# They share one scope, and the last starts the page.
_SCRIPTS = "elements wording layer outlines painter map legend details chart search table csv state timeline main"
_BREAKS = (
    (0.9, 0.95, 0.98, 1.02, 1.05, 1.1),
    (0.8, 0.9, 0.95, 1.05, 1.1, 1.25),
    (0.67, 0.8, 0.9, 1.1, 1.25, 1.5),
    (0.5, 0.67, 0.9, 1.1, 1.5, 2),
    (0.25, 0.5, 0.8, 1.25, 2, 4),
    (0.1, 0.33, 0.67, 1.5, 3, 10),
)


def write_atlas(
    fits: Mapping[str, FitData],
    path: FilePath,
    options: AtlasOptions,
    reference: ReferenceChoice,
    standard: Standard | None,
    forecasts: Mapping[str, xr.Dataset | None],
) -> Path:
    """``fits`` and ``forecasts`` are by the labels of the chooser."""
    _require_one_atlas(list(fits.values()))
    destination = page_destination(path, [each for fit in fits.values() for each in fit.sources], (".html", ".htm"))
    for label, fit in fits.items():
        # Refusals come before any second fit.
        choose_reference(fit, reference)
        standardisation_of(fit, standard)
        if forecasts.get(label) is not None:
            check_forecast(forecasts[label], fit, reference)
    layers = []
    for label, fit in zip(fits, protected(list(fits.values()), options.hide_below), strict=True):
        predicted = predict_regions(fit, reference=reference, standard=standard)
        forecast = forecasts.get(label)
        if forecast is not None and fit.hiding is not None:
            forecast = forecast_again(fit, forecast)
        layers.append(Layer(label, fit, predicted, forecast, reference, options))
    page = _page(layers, options)
    with written_whole(destination) as partial, failures_named(destination):
        partial.write_text(page, "utf-8")
    return destination


def _require_one_atlas(fits: Sequence[FitData]) -> None:
    if any(fit.space.crs != fits[0].space.crs for fit in fits):
        raise InputError("The fits of one atlas must have the same CRS.")
    size = sum(len(fit.versions) * fit.n_times for fit in fits)
    advice = "Write an atlas for each fit, or fit fewer times or longer periods."
    limits.require_at_most(size, TUNING.most_area_times, "area-times in an atlas", advice)


def _page(layers: Sequence[Layer], options: AtlasOptions) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["digest"] = _digest
    library = (_LEAFLET / "leaflet.js").read_text("utf-8")
    return environment.from_string(_read("atlas.html")).render(
        title=options.title or (default_title(layers[0].fit) if len(layers) == 1 else "Disease atlas"),
        period=options.period or _period(layers),
        options=options,
        hiding=hiding_words([layer.fit for layer in layers]),
        has_forecast=any(layer.forecast is not None for layer in layers),
        has_uncounted=not all(counted_times(layer.fit).all() for layer in layers),
        is_smoothed=all(layer.fit.study.spec.spatial for layer in layers),
        data=_data(layers, options),
        style=Markup(_read("atlas.css")),
        script=Markup("\n".join(_read(f"{name}.js") for name in _SCRIPTS.split())),
        library_style=Markup((_LEAFLET / "leaflet.css").read_text("utf-8")),
        library=Markup(re.sub(r"//# sourceMappingURL=.*", "", library)),
        licence=_read("leaflet_licence.txt"),
        version=__version__,
    )


def _digest(script: str) -> str:
    """What lets this script, and no other, pass the page's security policy."""
    return "sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def _read(name: str) -> str:
    return (_PAGE / name).read_text("utf-8")


def _period(layers: Sequence[Layer]) -> str:
    """The fitted times, if the layers agree on them."""
    fitted = [np.array(layer.labels)[~layer.is_forecast] for layer in layers]
    periods = {" to ".join(dict.fromkeys(map(time_name, labels[[0, -1]].tolist()))) for labels in fitted}
    return periods.pop() if len(periods) == 1 else ""


def _data(layers: Sequence[Layer], options: AtlasOptions) -> dict[str, object]:
    """Fits on the same polygons share their outlines."""
    polygons = {layer.fit.study.polygons.key: layer.fit.study.polygons for layer in layers}
    starts = np.cumsum([0, *(each.count for each in polygons.values())]).tolist()
    first_shapes = dict(zip(polygons, starts, strict=False))
    space = layers[0].fit.space
    return {
        "outcome": options.outcome,
        "isInMetres": space.crs is not None,
        "breaks": _breaks(layers),
        "layers": [layer.data(first_shapes[layer.fit.study.polygons.key]) for layer in layers],
        "outlines": pack_outlines(Rings.concatenate([rings_of(each) for each in polygons.values()]), space),
    }


def _breaks(layers: Sequence[Layer]) -> tuple[float, ...]:
    """One set for all times and layers, so that a colour keeps its meaning. Its ends take a tenth of the risks."""
    risks = np.concatenate([layer.values("relative_risk").ravel() for layer in layers])
    reach = np.quantile(np.abs(np.log(risks[risks > 0])), 0.9)
    return min(_BREAKS, key=lambda breaks: abs(np.log(breaks[-1]) - reach))


def pack_outlines(rings: Rings, space: Space) -> dict[str, object]:
    """As ``outlines.js`` reads them. ``step`` is the grid's side, in metres if there is a CRS."""
    step, grid, sizes = snap_to_grid(_in_plane(rings, space), MOST_VERTICES)
    steps = np.diff(grid, axis=0, prepend=0)
    return {
        "step": step,
        "x": _compressed(steps[:, 0]),
        "y": _compressed(steps[:, 1]),
        "ringSizes": _compressed(sizes),
        "ringCounts": _compressed(np.diff(rings.polygon_offsets)),
    }


def _in_plane(rings: Rings, space: Space) -> Rings:
    """Longitudes and latitudes get an equal-area projection around the map's middle."""
    if space.crs is None:
        return rings
    if not space.wraps:
        return rings.with_coordinates(rings.x * space.metres_per_unit, rings.y * space.metres_per_unit)
    middle = [(values.min() + values.max()) / 2 for values in (space.unwrap(rings.x), rings.y)]
    longitude, latitude = pyproj.Transformer.from_crs(space.crs, 4326, always_xy=True).transform(*middle)
    plane = pyproj.CRS(proj="laea", lon_0=longitude, lat_0=latitude, datum="WGS84")
    x, y = pyproj.Transformer.from_crs(space.crs, plane, always_xy=True).transform(rings.x, rings.y)
    return rings.with_coordinates(x, y)


def snap_to_grid(rings: Rings, most_vertices: int) -> tuple[float, Ints, Ints]:
    """The grid's step, the vertices (V, 2) on it, and the number that each ring keeps.

    Small areas keep finer detail than large ones. A vertex moves by the smallest area that has it, and so alike in
    all of them, which leaves no sliver between neighbours. Unlike a simplification of the coverage, this also suits
    layers that overlap, as changing boundaries do.
    """
    points = np.column_stack([rings.x - rings.x.min(), rings.y - rings.y.min()])
    sides = np.sqrt(np.abs(rings.signed_areas))
    step = float(max(sides.min() / _FINEST_DETAIL, points.max() / _MOST_CELLS))
    finest = np.rint(points / step).astype(np.int64)
    local_sides = _least_at_each_place(finest, np.repeat(sides, np.diff(rings.vertex_offsets)))
    detail = _FINEST_DETAIL
    while True:
        cells = 2 ** np.floor(np.log2(np.maximum(local_sides / detail / step, 1))).astype(np.int64)[:, None]
        grid = (finest + cells // 2) // cells * cells
        kept = _is_new(grid, rings.ring_offsets)
        if kept.sum() <= most_vertices or detail == _COARSEST_DETAIL:
            return step, grid[kept], np.add.reduceat(kept.astype(np.int64), rings.ring_offsets[:-1])
        detail //= 2


def _least_at_each_place(grid: Ints, values: Floats) -> Floats:
    place = np.unique(grid[:, 0] << 32 | grid[:, 1], return_inverse=True)[1]
    least = np.full(place.max() + 1, np.inf)
    np.minimum.at(least, place, values)
    return least[place]


def _is_new(grid: Ints, ring_offsets: Ints) -> Bools:
    """Whether each vertex starts a ring or differs from the one before."""
    is_new = np.any(np.diff(grid, axis=0, prepend=0), axis=1)
    is_new[ring_offsets[:-1]] = True
    return is_new


def _compressed(integers: Ints) -> str:
    return base64.b64encode(zlib.compress(integers.astype("<i4").tobytes(), 4)).decode()
