"""The refusal of a name that another fit has, which says how the two differ."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields
from typing import Any

from sdalgcp_dask.control import Control
from sdalgcp_dask.errors import StoreError, first_few
from sdalgcp_dask.formula.language import tokens_of
from sdalgcp_dask.model.descriptions import describe
from sdalgcp_dask.model.identity import NO_EFFECT, FitIdentity
from sdalgcp_dask.stages.polygons import polygons_key
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.labels import storable
from sdalgcp_dask.store.records import Record


def name_taken(location: str, name: str, stored: Record, identity: FitIdentity) -> StoreError:
    facts = stored.attrs
    changes = list(_changed_settings(facts, identity))
    has_hashes = "inputs" in facts
    changes += _changed_inputs(facts["inputs"], identity) if has_hashes else _changed_arrays(stored, identity)
    sentences = [f"The store {location} already holds a fit named {name!r}, made from other inputs or settings."]
    if changes:
        sentences.append(f"What changed: {'; '.join(changes)}.")
    if not has_hashes:
        sentences.append("That fit records no hash of each input, so its columns and layers cannot be compared.")
    return StoreError(" ".join([*sentences, "Choose another name, or set overwrite=True."]))


def _changed_settings(facts: Mapping[str, Any], identity: FitIdentity) -> Iterator[str]:
    formula = identity.request.data.formula.text
    if tokens_of(facts["formula"]) != tokens_of(formula):
        yield f"the formula was {facts['formula']!r}, and is {formula!r}"
    options = identity.request.options
    before = facts["estimate"]["study"]["options"] | facts["control"]
    now = describe(options) | asdict(identity.control)
    # A setting that is newer than the stored fit was at its default.
    for field in (*fields(options), *fields(Control)):
        old = before.get(field.name, describe(field.default))
        if field.name not in NO_EFFECT and old != now[field.name]:
            yield f"{field.name} was {old!r}, and is {now[field.name]!r}"


def _changed_inputs(inputs: list[dict[str, Any]], identity: FitIdentity) -> Iterator[str]:
    before = {each["name"]: each["parts"] for each in inputs}
    for name, now in identity.parts.items():
        if name not in before:
            yield f"{name} is new"
        # A part that only one of them has comes from a change to the formula or to the other inputs.
        elif parts := [part for part in now if before[name].get(part, now[part]) != now[part]]:
            yield f"{name}, in its {first_few(parts)}"
    for name in before:
        if name not in identity.parts:
            yield f"{name} is no longer used"


def _changed_arrays(stored: Record, identity: FitIdentity) -> Iterator[str]:
    """What can be told from a fit that records no inputs."""
    request = identity.request
    data = request.data
    regions = data.regions
    outlines = stored.attrs["estimate"]["study"]["polygons"]["key"]
    counts = fingerprint(outlines, data.times, data.low, data.high, request.pattern)
    # The first release took every projection for a plane.
    if outlines not in (polygons_key(regions.rings, space) for space in (regions.space, regions.space.undistorted)):
        yield "the regions' geometry"
    elif fingerprint(stored["region"], stored["input_row"]) != fingerprint(storable(regions.ids)[0], regions.order):
        yield "the regions' ids or their order"
    # The stored hash is of the counts as they were fitted, which leaves out those with no exposure.
    elif stored.attrs["counts_fingerprint"] != counts:
        yield "probably the counts or their times"
