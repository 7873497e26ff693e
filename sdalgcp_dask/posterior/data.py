"""The counts, exposures and columns of a study. This is the only reader of the stage ``data``."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
from scipy.special import logsumexp

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.families.counts import sum_over_strata
from sdalgcp_dask.inputs.strata.reading import Label
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record, Stored
from sdalgcp_dask.store.stage import Stage

SITE = ("region", "time")  # the dimensions of an array over the counts
_OVER_TIME = ("low", "high", "log_exposure", "known", "columns", "groups")


@dataclass(frozen=True)
class StratumData:
    """Arrays (n, T, S). A study without strata has one, whose arrays are the sites' own."""

    record: Record

    low = Stored("stratum_low", lambda self: self.record["low"][..., None])
    high = Stored("stratum_high", lambda self: self.record["high"][..., None])
    log_exposure = Stored("stratum_log_exposure", lambda self: self.record["log_exposure"][..., None])
    known = Stored("stratum_known", lambda self: self.record["known"][..., None])
    # The design's columns (n, T, S, r) that differ between the strata of a site, and their places (r,) in it.
    columns = Stored("stratum_columns", lambda self: np.zeros((*self.low.shape, 0)))
    terms = Stored("stratum_terms", lambda self: np.zeros(0, int))

    @property
    def names(self) -> tuple[str, ...]:
        """Of the table's columns that divide the counts."""
        return tuple(self.record.attrs.get("strata", ()))

    @property
    def labels(self) -> list[Label]:
        return list(map(tuple, self.record.attrs.get("stratum_labels", [()])))

    def __len__(self) -> int:
        return self.low.shape[2]

    @property
    def seen(self) -> Bools:
        return ~np.isnan(self.low)

    @property
    def has_cases(self) -> Bools:
        """(S,): whether a case is certain."""
        return np.asarray((self.low > 0).any(axis=(0, 1)))


@dataclass(frozen=True)
class StudyData:
    """Arrays are (n, T), and are totals over the strata, unless they say otherwise."""

    record: Record

    # Each count lies from low to high, which are NaN if it is missing.
    low = Stored()
    high = Stored()
    log_exposure = Stored()
    known = Stored()  # whether all the covariates are
    columns = Stored()  # (n, T, p), with zeros for those that vary inside a region or between its strata
    donor = Stored()  # (n,): the region whose cells stand for each one's
    weight = Stored()  # (n,): people or area
    weights = Stored()  # the same at each time, if a cube of people gives them
    groups = Stored()  # (n, T, groups): the levels of the large groups, if there are any
    positions = Stored()  # (T,)

    @property
    def strata(self) -> StratumData:
        return StratumData(self.record)

    @property
    def seen(self) -> Bools:
        return ~np.isnan(self.low)

    @property
    def exact(self) -> Floats:
        """The counts, with NaN for an interval."""
        return np.where(self.low == self.high, self.low, np.nan)

    def with_counts(self, low: Floats, high: Floats) -> Record:
        """From their bounds (n, T, S)."""
        totals = {"low": sum_over_strata(low), "high": sum_over_strata(high)}
        return self._with(totals | {"stratum_low": low, "stratum_high": high})

    def with_columns(self, columns: Floats, by_stratum: Floats, terms: Ints) -> Record:
        return self._with({"columns": columns, "stratum_columns": by_stratum, "stratum_terms": terms})

    def among_strata(self, chosen: Bools) -> Record:
        """With only some of the strata (S,)."""
        strata = self.strata
        arrays = {f"stratum_{name}": getattr(strata, name)[:, :, chosen] for name in _OVER_TIME[:-1]}
        totals = {name: sum_over_strata(arrays[f"stratum_{name}"]) for name in ("low", "high")}
        exposure = np.where(np.isnan(self.log_exposure), np.nan, logsumexp(arrays["stratum_log_exposure"], axis=2))
        record = self._with(arrays | totals | {"log_exposure": exposure})
        return replace(record, attrs=record.attrs | {"stratum_labels": list(compress(strata.labels, chosen))})

    def at_times(self, times: slice) -> Record:
        names = {"weights", *_OVER_TIME, *(f"stratum_{name}" for name in _OVER_TIME)} & self.record.arrays.keys()
        cut = {name: np.ascontiguousarray(self.record[name][:, times]) for name in names}
        return self._with(cut | {"positions": self.positions[times]})

    def in_regions(self, rows: Ints) -> Record:
        record = self.record
        return self._with({name: record[name][rows] for name, dims in record.dims.items() if dims[:1] == SITE[:1]})

    def _with(self, arrays: Mapping[str, np.ndarray]) -> Record:
        record = self.record
        return Record({name: arrays.get(name, own) for name, own in record.arrays.items()}, record.attrs, record.dims)


@dataclass(frozen=True)
class Unstored(Stage):
    """A stage of one record that stays in a task's memory."""

    record: Record = field(compare=False, repr=False)
    origin: str = ""  # the key of the stage that it was made from

    @classmethod
    def beside(cls, stage: Stage, record: Record) -> "Unstored":
        before = stage.shared()
        changed = {name: each for name, each in record.arrays.items() if each is not before.arrays.get(name)}
        return cls(stage.store, stage.kind, fingerprint(stage.key, changed), 1, record, stage.key)

    def read(self, index: int, names: Iterable[str] | None = None) -> Record:
        return self.record

    def shared(self, index: int = 0) -> Record:
        return self.record
