"""The atlas: one HTML file that holds its data, its scripts and the map library."""

import base64
import hashlib
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr
from markupsafe import Markup

from sdalgcp_dask import __version__
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.joint import own_part
from sdalgcp_dask.analysis.protection import protected
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference
from sdalgcp_dask.analysis.regional import predict_regions
from sdalgcp_dask.analysis.strata import standardisation_of
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.sources import FilePath
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.inputs.strata.values import Standard
from sdalgcp_dask.outputs import words
from sdalgcp_dask.outputs.atlas.groups import Groups, group_of_each
from sdalgcp_dask.outputs.atlas.layers import Layer
from sdalgcp_dask.outputs.atlas.options import AtlasOptions
from sdalgcp_dask.outputs.atlas.outlines import pack_outlines
from sdalgcp_dask.outputs.atlas.packing import for_json
from sdalgcp_dask.outputs.atlas.places import pack_places, read_places
from sdalgcp_dask.outputs.atlas.results import results_of
from sdalgcp_dask.outputs.atlas.wording import Wording
from sdalgcp_dask.outputs.files.destinations import failures_named, page_destination, written_whole
from sdalgcp_dask.outputs.forecasts import check_forecast, shown_forecast
from sdalgcp_dask.outputs.periods import counted_times
from sdalgcp_dask.posterior.targets.succession import rings_of

_PAGE = files(__package__) / "atlas_page"
_LEAFLET = files("xstatic.pkg.leaflet") / "data"
# They share one scope, and the last starts the page.
_SCRIPTS = (
    "elements wording matching layer state outlines painter labels locator map legend finding details chart search "
    "table csv link controls timeline printing main"
)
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
    fits, forecasts = _by_outcome(fits, forecasts)
    given = list(fits.values())
    _require_one_atlas(given)
    destination = page_destination(path, [each for fit in given for each in fit.sources], (".html", ".htm"))
    # Refusals come before any second fit.
    for label, fit in fits.items():
        choose_reference(fit, reference)
        standardisation_of(fit, standard)
        if forecasts.get(label) is not None:
            check_forecast(forecasts[label], fit, reference)
    memberships = [None if options.groups is None else group_of_each(fit, options.groups) for fit in given]
    places = None if options.places is None else read_places(options.places, given)
    words.warn_of_unused_labels(options.labels, given, getattr(options.groups, "name", options.groups))

    twins = protected(given, options.hide_below)
    layers = [
        _layer(label, twin, forecasts.get(label), reference, standard, options)
        for label, twin in zip(fits, twins, strict=True)
    ]
    outlines = _Outlines()
    data = {
        "outcome": options.outcome,
        "risk": words.risk_word(twins),
        "isInMetres": twins[0].space.crs is not None,
        "breaks": _breaks(layers),
        "layers": [_layer_data(*pair, standard, outlines) for pair in zip(layers, memberships, strict=True)],
        "outlines": pack_outlines(Rings.concatenate(outlines.rings), twins[0].space),
        "places": None if places is None else pack_places(places),
    }
    page = _page(layers, options, data)
    with written_whole(destination) as unfinished, failures_named(destination):
        unfinished.write_text(page, "utf-8")
    return destination


def _by_outcome(
    fits: Mapping[str, FitData], forecasts: Mapping[str, xr.Dataset | None]
) -> tuple[dict[str, FitData], dict[str, xr.Dataset | None]]:
    """Each outcome of a fit is a choice of its own."""
    parts, own_forecasts = {}, {}
    for label, fit in fits.items():
        for outcome, part in (fit.outcomes or {"": fit}).items():
            name = ", ".join(filter(None, [label, str(outcome)]))
            if name in parts:
                raise InputError(f"Two choices of the atlas would both read {name!r}. Give the fits other labels.")
            parts[name], own_forecasts[name] = part, own_part(forecasts.get(label), outcome)
    return parts, own_forecasts


def _require_one_atlas(fits: Sequence[FitData]) -> None:
    if any(fit.space.crs != fits[0].space.crs for fit in fits):
        raise InputError("The fits of one atlas must have the same CRS.")
    size = sum(len(fit.versions) * fit.n_times for fit in fits)
    advice = "Write an atlas for each fit, or fit fewer times or longer periods."
    limits.require_at_most(size, TUNING.most_area_times, "area-times in an atlas", advice)


def _layer(
    label: str,
    fit: FitData,
    forecast: xr.Dataset | None,
    reference: ReferenceChoice,
    standard: Standard | None,
    options: AtlasOptions,
) -> Layer:
    predicted = predict_regions(fit, reference=reference, standard=standard)
    population = None if standard is None else predicted["standardised_rate"].attrs["standard"]
    wording = Wording(fit, reference, population, options)
    wording.warn_of_doubts()
    return Layer(label, fit, predicted, None if forecast is None else shown_forecast(fit, forecast), wording)


class _Outlines:
    """Fits on the same polygons, or with the same groups, share them."""

    def __init__(self) -> None:
        self.rings: list[Rings] = []
        self._starts: dict[Hashable, int] = {}

    def start_of(self, key: Hashable, make: Callable[[], Rings]) -> int:
        if key not in self._starts:
            self._starts[key] = sum(map(len, self.rings))
            self.rings.append(make())
        return self._starts[key]


def _layer_data(layer: Layer, of_id: pd.Series | None, standard: Standard | None, outlines: _Outlines) -> dict:
    fit, wording = layer.fit, layer.wording
    polygons = fit.study.polygons
    data: dict[str, Any] = layer.data(outlines.start_of(polygons.key, partial(rings_of, polygons)))
    if of_id is not None:
        groups = Groups(layer, of_id, standard)
        data |= groups.data(outlines.start_of(groups.key, groups.rings))
    data["about"] = {"What is allowed for": words.allowance_words(fit, wording.reference, wording.options.labels)}
    data["results"] = []
    for result in results_of(layer, of_id):
        data["results"].append({"name": result.name, "column": result.name, **result.shown})
        data["about"] |= result.about
        for own, arrays in ((data, result.areas), (data.get("groups", {}), result.groups)):
            for suffix, values in arrays.items():
                own["values"][result.name + suffix] = for_json(values)
    return data


def _page(layers: Sequence[Layer], options: AtlasOptions, data: Mapping[str, object]) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["digest"] = _digest
    library = (_LEAFLET / "leaflet.js").read_text("utf-8")
    fits = [layer.fit for layer in layers]
    return environment.from_string(_read("atlas.html")).render(
        title=options.title or (words.default_title(fits[0]) if len(fits) == 1 else "Disease atlas"),
        period=options.period or _period(layers),
        options=options,
        notes=words.paragraphs(options.notes),
        risk=data["risk"],
        hiding=words.hiding_words(fits),
        has_forecast=any(layer.forecast is not None for layer in layers),
        has_uncounted=not all(counted_times(fit).all() for fit in fits),
        is_smoothed=all(fit.study.spec.spatial for fit in fits),
        data=data,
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
    fitted = [np.array([period.name for period in layer.periods])[~layer.is_forecast] for layer in layers]
    periods = {" to ".join(dict.fromkeys(names[[0, -1]].tolist())) for names in fitted}
    return periods.pop() if len(periods) == 1 else ""


def _breaks(layers: Sequence[Layer]) -> tuple[float, ...]:
    """One set for all times and layers, so that a colour keeps its meaning. Its ends take a tenth of the risks."""
    risks = np.concatenate([layer.values("relative_risk").ravel() for layer in layers])
    reach = np.quantile(np.abs(np.log(risks[risks > 0])), 0.9)
    return min(_BREAKS, key=lambda breaks: abs(np.log(breaks[-1]) - reach))
