"""Life tables by Chiang's method, and the age bands of a fit's strata that they are made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.settings import checked_value, takes
from sdalgcp_dask.errors import InputError, first_few, suggestion
from sdalgcp_dask.inputs.strata.ages import Band, Level, age_bands
from sdalgcp_dask.inputs.strata.reading import Label

Age = Annotated[float, Field(ge=0, lt=120), takes("an age in years, such as 0 or 65")]

_INFANT_SHARE = 0.1  # of their first year, which those who die in it have lived. At other ages it is a half
_NEAR = 0.02  # years, by which bands in days or months fail to meet
_OLDEST = 100  # A last band that ends here holds nearly everyone older too.


@dataclass(frozen=True)
class LifeTable:
    """The A bands from some age on, for each of L levels of a column such as sex."""

    starts: Floats  # (A,). The first is that age, and the last band has no end
    levels: list[Level]
    cells: Floats  # (L * A, S): 1 where a stratum is in a level and band

    @classmethod
    def of(cls, names: Sequence[str], labels: Sequence[Label], age: float, by: str | None) -> "LifeTable":
        age = checked_value("age", age, Age)
        column, bands = _bands(names, labels)
        if by is not None and by not in (others := [name for name in names if name != names[column]]):
            known = f"which are {first_few(map(repr, others))}" if others else "and this fit has none"
            raise InputError(f"by must be one of the strata besides age, {known}; not {by!r}.{suggestion(by, others)}")
        first, *_, last = ordered = sorted(bands, key=bands.__getitem__)
        if not bands[first].start <= age <= bands[last].start:
            raise InputError(
                f"The ages {first!r} to {last!r} give a life expectancy at {bands[first].start:g} to "
                f"{bands[last].start:g}, but not at age={age:g}."
            )
        kept = [level for level in ordered if bands[level].stop > age]
        own = ["" if by is None else label[names.index(by)] for label in labels]
        levels = list(dict.fromkeys(own))
        places = [(level, label[column]) for level, label in zip(own, labels, strict=True)]
        wanted = [(level, band) for level in levels for band in kept]
        if lacking := [f"{level} {band}" for level, band in wanted if (level, band) not in places]:
            raise InputError(f"A life table needs every age of each {by!r}, but the fit lacks {first_few(lacking)}.")
        cells = np.array([[place == cell for place in places] for cell in wanted], float)
        return cls(np.array([age, *(bands[level].start for level in kept[1:])]), levels, cells)

    def totals(self, values: Floats) -> Floats:
        """From strata (..., S) to cells (..., L * A). A NaN spoils only its own."""
        return np.where(np.isnan(values) @ self.cells.T, np.nan, np.nan_to_num(values) @ self.cells.T)

    def expectancy(self, rates: Floats) -> Floats:
        """From death rates (..., L * A, draws) to the years left (..., L, draws)."""
        by_band = np.moveaxis(rates.reshape(*rates.shape[:-2], len(self.levels), len(self.starts), -1), -2, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            years = 1 / by_band[-1]
            for (start, stop), rate in reversed(list(zip(pairwise(self.starts), by_band, strict=False))):
                width = stop - start
                lost = width * (1 - (_INFANT_SHARE if stop <= 1 else 0.5))
                # The years lived in the band by one who enters it. Nobody dies twice, however high the rate.
                lived = np.minimum(width / (1 + lost * rate), 1 / rate)
                years = lived + (1 - rate * lived) * years
        return years


def _bands(names: Sequence[str], labels: Sequence[Label]) -> tuple[int, dict[Level, Band]]:
    """The column of ages, and the band of each of its levels."""
    columns = [list(dict.fromkeys(levels)) for levels in zip(*labels, strict=True)]
    parsed = [
        dict(zip(levels, age_bands(name, levels), strict=True)) for name, levels in zip(names, columns, strict=True)
    ]
    column = max(range(len(names)), key=lambda each: sum(map(bool, parsed[each].values())))
    bands = {level: band for level, band in parsed[column].items() if band is not None}
    if len(bands) < 2:
        raise InputError(
            f"A life table needs strata of age bands such as '0-4' or '85+', and there are none in {first_few(names)}. "
            "If the ages are plain numbers, name their column 'age'."
        )
    if unread := [repr(level) for level in parsed[column] if level not in bands]:
        raise InputError(
            f"A life table has no place for the ages {first_few(unread)} of {names[column]!r}. Share their deaths "
            "among the other bands, or leave them out."
        )
    ordered = sorted(bands, key=bands.__getitem__)
    for earlier, later in pairwise(ordered):
        if abs(gap := bands[later].start - bands[earlier].stop) > _NEAR:
            fault = "leave a gap" if gap > 0 else "overlap"
            raise InputError(f"The ages {earlier!r} and {later!r} of {names[column]!r} {fault}, so make no life table.")
    if bands[ordered[-1]].stop < _OLDEST:
        raise InputError(
            f"A life table needs the oldest people too, but the last band of {names[column]!r} is {ordered[-1]!r}. If "
            f"it holds them, write it as '{bands[ordered[-1]].start:g}+'."
        )
    return column, bands
