"""The atlas: one HTML file that holds its data, its scripts and the map library."""

import base64
import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np
import xarray as xr
from markupsafe import Markup

from sdalgcp_dask import __version__, limits
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.figures.atlas_layers import Layer, check_forecast
from sdalgcp_dask.figures.atlas_options import AtlasOptions
from sdalgcp_dask.figures.atlas_outlines import pack_outlines
from sdalgcp_dask.figures.plain_words import counted_times, default_title, hiding_words, time_name
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.inputs.stratum_values import Standard
from sdalgcp_dask.prediction.succession import rings_of
from sdalgcp_dask.results.destinations import failures_named, page_destination, written_whole
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.forecasts import forecast_again
from sdalgcp_dask.results.protection import protected
from sdalgcp_dask.results.references import ReferenceChoice, choose_reference
from sdalgcp_dask.results.regional import predict_regions
from sdalgcp_dask.results.standardised import Standardisation
from sdalgcp_dask.sources import FilePath

MOST_AREA_TIMES = 2_000_000  # about 70 MB, which a browser still opens
_PAGE = files("sdalgcp_dask.figures") / "atlas_page"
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


@dataclass(frozen=True)
class _Script:
    text: Markup

    @property
    def digest(self) -> str:
        """What lets this script, and no other, pass the page's security policy."""
        return "sha256-" + base64.b64encode(hashlib.sha256(self.text.encode()).digest()).decode()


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
        if standard is not None:
            Standardisation.of(fit, standard)
        if forecasts.get(label) is not None:
            check_forecast(forecasts[label], fit, reference)
    layers = []
    for label, fit in zip(fits, protected(list(fits.values()), options.hide_below), strict=True):
        predicted = predict_regions(fit, np.zeros(0), reference, standard=standard)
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
    size = sum(len(fit.versions) * len(fit.record["time"]) for fit in fits)
    advice = "Write an atlas for each fit, or fit fewer times or longer periods."
    limits.require_at_most(size, MOST_AREA_TIMES, "area-times in an atlas", advice)


def _page(layers: Sequence[Layer], options: AtlasOptions) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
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
        script=_Script(Markup("\n".join(_read(f"{name}.js") for name in _SCRIPTS.split()))),
        library_style=Markup((_LEAFLET / "leaflet.css").read_text("utf-8")),
        library=_Script(Markup(re.sub(r"//# sourceMappingURL=.*", "", library))),
        licence=_read("leaflet_licence.txt"),
        version=__version__,
    )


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
