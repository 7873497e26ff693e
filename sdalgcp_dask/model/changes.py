"""The refusal of a name that another fit has, which says how the two differ."""

from collections.abc import Iterator, Mapping
from typing import Any

from sdalgcp_dask.errors import StoreError, first_few
from sdalgcp_dask.formula.language import tokens_of
from sdalgcp_dask.model.descriptions import describe
from sdalgcp_dask.model.identity import METHOD, FitIdentity


def name_taken(location: str, name: str, facts: Mapping[str, Any], identity: FitIdentity) -> StoreError:
    sentences = [f"The store {location} already holds a fit named {name!r}, made from other inputs or settings."]
    if changes := [*_changed_settings(facts, identity), *_changed_inputs(facts["inputs"], identity)]:
        sentences.append(f"What changed: {'; '.join(changes)}.")
    return StoreError(" ".join([*sentences, "Choose another name, or set overwrite=True."]))


def _changed_settings(facts: Mapping[str, Any], identity: FitIdentity) -> Iterator[str]:
    formula = identity.request.data.formula.text
    if tokens_of(facts["formula"]) != tokens_of(formula):
        yield f"the formula was {facts['formula']!r}, and is {formula!r}"
    before = _flat(facts["estimate"]["study"]["spec"]) | facts["settings"]
    before["the method's version"] = facts["method"]
    now = _flat(describe(identity.request.spec)) | identity.settings | {"the method's version": METHOD}
    # A setting that only one of them has comes from a change to the model.
    for name, value in now.items():
        if before.get(name, value) != value:
            yield f"{name} was {before[name]!r}, and is {value!r}"


def _flat(options: dict[str, Any]) -> dict[str, Any]:
    priors = {f"the priors' {name}": value for name, value in (options["priors"] or {}).items()}
    return options | {"priors": bool(priors)} | priors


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
