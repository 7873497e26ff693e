"""The counts and the formula's columns, as arrays over regions, times and strata."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pandas as pd

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.errors import first_few
from sdalgcp_dask.families.counts import sum_over_strata
from sdalgcp_dask.formula.coding import FactorFitter, LayerSummary
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.strata.reading import Label, Strata, label_text
from sdalgcp_dask.inputs.times.reading import positions_of, time_label
from sdalgcp_dask.inputs.vectors.regions import Regions


@dataclass(frozen=True)
class ModelData:
    """Counts are (n, T, S), in canonical order, with one stratum if there are none.

    A count lies from ``low`` to ``high``, which are NaN if it is missing. Where boundaries change, ``exists`` (n, T)
    says when each region is in force, and several regions may share an id.
    """

    formula: Formula
    regions: Regions
    times: np.ndarray | None
    low: Floats
    high: Floats
    has_row: Bools
    strata: Strata = field(default_factory=Strata)
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # (n, T): those that the strata of a site share
    stratum_columns: dict[str, np.ndarray] = field(default_factory=dict)  # (n, T, S), or (1, 1, S) if sites share them
    exists: Bools | None = None
    account: tuple[tuple[str, str], ...] = ()  # how each source was understood
    from_regions: frozenset[str] = frozenset()  # the variables, counts included, that are columns of the polygons
    dated: str | None = None  # "start" or "end": the day of its period that each date names, if that is known
    doubt_of_dates: str | None = None  # why they may be some days off
    time_names: np.ndarray | None = None  # of periods, as they were given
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
        return len(self.strata.labels)

    @property
    def has_penalised_terms(self) -> bool:
        return any(factor.is_penalised for factor in self.formula.factors)

    def has_group_of_sites(self, layers: Collection[str]) -> bool:
        if not (groups := [factor for factor in self.formula.factors if factor.kind == "group"]):
            return False
        columns = self.cell_columns
        fitter = FactorFitter(self.formula, columns, dict.fromkeys(layers, LayerSummary(np.zeros(0))), columns)
        return any(fitter.names_sites(factor, self.site_shape) for factor in groups)

    @property
    def site_shape(self) -> tuple[int, ...]:
        return self.low.shape[:2]

    @property
    def site_counts(self) -> tuple[Floats, Floats]:
        """The least and the greatest totals (n, T) over the strata that are seen."""
        return sum_over_strata(self.low), sum_over_strata(self.high)

    @property
    def seen(self) -> Bools:
        return ~np.isnan(self.low)

    @property
    def cell_columns(self) -> dict[str, np.ndarray]:
        """Every column in the shape of the counts. None is copied."""
        given = self.columns | self.stratum_columns
        return {name: np.broadcast_to(np.atleast_3d(values), self.low.shape) for name, values in given.items()}

    def without_counts(self, lost: Bools) -> "ModelData":
        return replace(self, low=np.where(lost, np.nan, self.low), high=np.where(lost, np.nan, self.high))

    def take_strata(self, chosen: Bools) -> "ModelData":
        counts = {name: getattr(self, name)[..., chosen] for name in ("low", "high", "has_row")}
        columns = {name: values[..., chosen] for name, values in self.stratum_columns.items()}
        strata = Strata(self.strata.names, tuple(compress(self.strata.labels, chosen)))
        return replace(self, strata=strata, stratum_columns=columns, **counts)

    def at_times(self, times: np.ndarray) -> "ModelData":
        """With no rows at those of these ``times`` that it lacks. A column that never changes in a region holds."""
        assert self.times is not None
        place = pd.Index(self.times).get_indexer(times)

        def padded(values: np.ndarray) -> np.ndarray:
            if values.shape[1] == 1 < len(self.positions):
                return values
            spread = values[:, place]
            is_steady = len(self.positions) > 1 and (values == values[:, :1]).all()
            spread[:, place < 0] = values[:, :1] if is_steady else np.nan
            return spread

        is_own = (place >= 0)[:, None]
        low, high = (np.where(is_own, each[:, place], np.nan) for each in (self.low, self.high))
        columns, by_stratum = (
            {name: padded(each) for name, each in own.items()} for own in (self.columns, self.stratum_columns)
        )
        return replace(
            self,
            times=times,
            low=low,
            high=high,
            has_row=self.has_row[:, place] & is_own,
            columns=columns,
            stratum_columns=by_stratum,
        )

    def exposure(self) -> Floats:
        """In the shape of the counts. A population raster is not yet summed when the table is read, and counts as 1."""
        values = {name: self.cell_columns.get(name, 1.0) for name in self.formula.offset_variables}
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.exp(self.formula.offset(values)), self.low.shape)

    @property
    def lacks_row(self) -> Bools:
        return ~self.has_row if self.exists is None else self.exists[..., None] & ~self.has_row

    def named(self, chosen: Bools) -> str:
        """The first ids, and times, of a choice (n, T) or (n, T, S), in the order of the input."""
        names = []
        for region, time, *stratum in np.argwhere(chosen[self.regions.places])[:6]:
            name = str(self.regions.ids[self.regions.places[region]])
            if self.times is not None:
                name += f" at {time_label(self.times[time])}"
            if self.strata.names and stratum:
                name += f" ({label_text(self.strata.labels[stratum[0]])})"
            names.append(name)
        return first_few(names)
