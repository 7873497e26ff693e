"""The counts and the formula's columns, as arrays over regions and times."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.errors import first_few
from sdalgcp_dask.formula.coding import FactorFitter, LayerSummary
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.strata.reading import Label, Strata, label_text, sum_over_strata
from sdalgcp_dask.inputs.times.reading import positions_of, time_label
from sdalgcp_dask.inputs.vectors.regions import Regions


@dataclass(frozen=True)
class ModelData:
    """Arrays are (n, T), in canonical order. A count lies from ``low`` to ``high``, which are NaN if it is missing.

    Where boundaries change, ``exists`` says when each region is in force, and several regions may share an id.
    ``account`` says how each source was understood. With ``strata``, the counts are totals over those that are
    seen, and ``columns`` holds only what the strata of a region share.
    """

    formula: Formula
    regions: Regions
    times: np.ndarray | None
    low: Floats
    high: Floats
    has_row: Bools
    columns: dict[str, np.ndarray]
    exists: Bools | None = None
    account: tuple[tuple[str, str], ...] = ()
    from_regions: frozenset[str] = frozenset()  # the variables, counts included, that are columns of the polygons
    strata: Strata | None = None
    dated: str | None = None  # "start" or "end": the day of its period that each date names, if that is known
    doubt_of_dates: str | None = None  # why they may be some days off
    totals: tuple[Label, ...] = ()  # the strata that were left out as sums of others
    main_position: int = 0  # of the counts' table in a list of tables

    @property
    def areas(self) -> Floats:
        return self.regions.areas

    @property
    def positions(self) -> Floats:
        return np.zeros(1) if self.times is None else positions_of(self.times)

    @property
    def stratum_count(self) -> int:
        return 1 if self.strata is None else len(self.strata.labels)

    @property
    def has_penalised_terms(self) -> bool:
        return any(factor.is_penalised for factor in self.formula.factors)

    def has_group_of_sites(self, layers: Collection[str]) -> bool:
        if not (groups := [factor for factor in self.formula.factors if factor.kind == "group"]):
            return False
        columns = self.by_stratum().columns
        fitter = FactorFitter(self.formula, columns, dict.fromkeys(layers, LayerSummary(np.zeros(0))), columns)
        return any(fitter.names_sites(factor, self.low.shape) for factor in groups)

    def by_stratum(self) -> "ModelData":
        """The same data with arrays (n, T, S), if there are strata. Shared columns are not copied."""
        strata = self.strata
        if strata is None:
            return self
        given = self.columns | strata.columns
        columns = {name: np.broadcast_to(np.atleast_3d(values), strata.low.shape) for name, values in given.items()}
        exists = None if self.exists is None else self.exists[..., None]
        return replace(self, low=strata.low, high=strata.high, has_row=strata.has_row, columns=columns, exists=exists)

    def with_counts(self, low: Floats, high: Floats, has_row: Bools | None = None) -> "ModelData":
        """With other counts, which are (n, T, S) if there are strata."""
        has_row = (self.strata or self).has_row if has_row is None else has_row
        if self.strata is None:
            return replace(self, low=low, high=high, has_row=has_row)
        strata = replace(self.strata, low=low, high=high, has_row=has_row)
        any_row = np.any(has_row, axis=2)
        return replace(self, low=sum_over_strata(low), high=sum_over_strata(high), has_row=any_row, strata=strata)

    def exposure(self) -> Floats:
        """In the shape of the counts. A population raster is not yet summed when the table is read, and counts as 1."""
        values = {name: self.columns.get(name, 1.0) for name in self.formula.offset_variables}
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.exp(self.formula.offset(values)), self.low.shape)

    @property
    def lacks_row(self) -> Bools:
        return ~self.has_row if self.exists is None else self.exists & ~self.has_row

    def named(self, chosen: Bools) -> str:
        """The first ids, and times, of a choice (n, T) or (n, T, S), in the order of the input."""
        names = []
        for region, time, *stratum in np.argwhere(chosen[self.regions.places])[:6]:
            name = str(self.regions.ids[self.regions.places[region]])
            if self.times is not None:
                name += f" at {time_label(self.times[time])}"
            if self.strata is not None and stratum:
                name += f" ({label_text(self.strata.labels[stratum[0]])})"
            names.append(name)
        return first_few(names)
