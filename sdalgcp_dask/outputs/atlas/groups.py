"""Larger areas, such as districts: their outlines, and figures of their own."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.answers.groups import GroupChoice, read_groups
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.maps.aggregation import aggregate_groups
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.threads import thread_map
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.formula.language import parse_formula
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.inputs.strata.values import Standard
from sdalgcp_dask.outputs.atlas.layers import Layer, Values, boundaries, risks
from sdalgcp_dask.outputs.atlas.outlines import dissolved
from sdalgcp_dask.posterior.targets.succession import rings_of

_KINDS = re.compile("district|county|borough|region|state|province|municipality|department|canton|ward|zone")
_SAME_AREA = 1e-3  # Areas that merge or divide inside a group leave its own boundary as it was.


def group_of_each(fit: FitData, groups: GroupChoice) -> pd.Series:
    """By id, for the areas that have one."""
    if isinstance(groups, str) and groups == parse_formula(fit.facts["formula"]).response:
        raise InputError(f"groups names larger areas, such as districts, and cannot be the counts {groups!r}.")
    grouping = read_groups(fit, groups)
    has_group = grouping.of_region >= 0
    found = pd.Series(grouping.labels[grouping.of_region[has_group]], pd.Index(fit.ids[has_group], name="id"))
    return found[~found.index.duplicated()]


@dataclass(frozen=True)
class Groups:
    layer: Layer
    of_id: pd.Series
    standard: Standard | None

    @cached_property
    def _totals(self) -> xr.Dataset:
        layer = self.layer
        return aggregate_groups(layer.fit, self.of_id, reference=layer.wording.reference, standard=self.standard)

    @cached_property
    def _parents(self) -> Ints:
        """Each area's group, or -1."""
        own = self.of_id.reindex(self.layer.predicted["region"].to_numpy())
        return np.asarray(pd.Index(self._totals["region"].to_numpy()).get_indexer(pd.Index(own)))

    @cached_property
    def _shapes(self) -> tuple[list[tuple[int, ...]], Ints]:
        """The polygons in each distinct outline, and each group's outline (groups, times) or -1."""
        maps, at = np.unique(self.layer.regions, axis=1, return_inverse=True)
        outlines: dict[tuple[int, ...], int] = {}
        shapes = np.full((self._totals.sizes["region"], maps.shape[1]), -1)
        areas = rings_of(self.layer.fit.study.polygons).signed_areas
        sizes = np.zeros(shapes.shape)
        for group, column in np.ndindex(shapes.shape):
            own = maps[self._parents == group, column]
            if members := tuple(own[own >= 0].tolist()):
                sizes[group, column] = size = areas[list(members)].sum()
                alike = shapes[group, :column][np.isclose(sizes[group, :column], size, rtol=_SAME_AREA, atol=0)]
                shapes[group, column] = alike[0] if len(alike) else outlines.setdefault(members, len(outlines))
        return list(outlines), shapes[:, at.ravel()]

    @property
    def key(self) -> tuple[object, ...]:
        """Fits with the same key can share these outlines."""
        return self.layer.fit.study.polygons.key, *self._shapes[0]

    def rings(self) -> Rings:
        fit = self.layer.fit
        shapes = rings_of(fit.study.polygons).to_shapely()
        members = [shapes[list(own)] for own in self._shapes[0]]
        return Rings.from_shapely(thread_map(dissolved, members, fit.runner.threads))

    def _counts(self) -> Floats:
        """The sums of the bounds that the page shows of their areas, so a total tells nothing more."""
        layer = self.layer
        low, high = layer.counts
        high = np.where(np.isnan(low) & (layer.regions >= 0), np.inf, high)
        groups = range(self._totals.sizes["region"])
        return np.array(
            [pd.DataFrame(each).groupby(self._parents).sum(min_count=1).loc[groups] for each in (low, high)]
        )

    def _values_of(self, totals: xr.Dataset) -> Values:
        return lambda name: self.layer.at_all_times(totals[name])

    @property
    def _noun(self) -> str:
        options = self.layer.wording.options
        column = options.groups if isinstance(options.groups, str) else str(getattr(options.groups, "name", ""))
        kind = _KINDS.search(column.lower())
        noun = (options.labels or {}).get(column) or (kind[0] if kind else "larger area")
        return noun if noun.endswith("s") else re.sub("(?<![aeiou])y$", "ie", noun) + "e" * noun.endswith("sh") + "s"

    def data(self, first_shape: int) -> dict[str, object]:
        layer = self.layer
        names = [str(label) for label in self._totals["region"].to_numpy()]
        shapes = self._shapes[1]
        own: dict[str, object] = {"noun": self._noun, "codes": names, "names": names, "formerNames": {}}
        own |= boundaries(np.where(shapes >= 0, shapes + first_shape, -1))
        own |= layer.figures(self._values_of(self._totals), self._counts())
        if layer.has_same_time:
            own["sameTime"] = {
                "values": risks(self._values_of(aggregate_groups(layer.fit, self.of_id, reference="time")))
            }
        return {"parents": self._parents.tolist(), "groups": own}
