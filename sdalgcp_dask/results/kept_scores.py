"""The validations that a fit has had, which its store remembers for comparisons and reports."""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sdalgcp_dask.model.descriptions import describe, restore
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

CROSS_VALIDATION = "cv"
BACKTEST = "backtest"
SCORE_NAMES = ("log_score", "rps", "interval_score", "absolute_error", "covered")
_KIND = "validations"


@dataclass(frozen=True)
class Validation:
    kind: str
    description: str
    split: str  # the same for two fits if they held out the same counts together
    tiles: Stage
    column: str | None = None  # that gave the folds
    folds: Stage | None = None

    def scores(self) -> pd.DataFrame:
        """A row for each count that was scored, indexed by its place in the whole result."""
        names = ["place", *SCORE_NAMES]
        tiles = [self.tiles.read(index, names) for index in range(self.tiles.n_tiles)]
        columns = {name: np.concatenate([tile[name] for tile in tiles]) for name in names}
        return pd.DataFrame(columns).set_index("place").sort_index()


def remember(fit: FitData, validation: Validation) -> None:
    """As the newest of its kind. A tile is never written twice, so one that is asked for again gets another."""
    earlier = [each for each in _remembered(fit) if each.kind == validation.kind]
    if earlier[:1] == [validation]:
        return
    facts = {name: describe(value) for name, value in vars(validation).items()}
    record = Record({}, {"validation": facts, "made": time.time()})
    fit.runner.put(_KIND, f"{fit.facts['fingerprint']}-{validation.tiles.key}-{len(earlier)}", 1, lambda _: record)


def kept_validations(fit: FitData) -> list[Validation]:
    """Those that are whole, the newest first."""
    return [each for each in dict.fromkeys(_remembered(fit)) if each.tiles.is_intact()]


def kept_folds(fit: FitData, column: str) -> Record | None:
    """The folds that a column once gave."""
    used = (each.folds for each in _remembered(fit) if each.column == column)
    return next((folds.read(0) for folds in used if folds is not None and folds.is_intact()), None)


def _remembered(fit: FitData) -> list[Validation]:
    store = fit.runner.store
    keys = [key for key in store.children(f"stages/{_KIND}") if key.startswith(f"{fit.facts['fingerprint']}-")]
    stages = [Stage(store, _KIND, key, 1) for key in keys]
    facts = sorted((stage.read(0).attrs for stage in stages if stage.is_intact()), key=lambda each: -each["made"])
    return [Validation(**restore(each["validation"], store)) for each in facts]
