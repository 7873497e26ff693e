"""The model: the arguments that a user gives, and the specification that they are resolved to."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import PlainValidator

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.limits import positive_number
from sdalgcp_dask.core.settings import Flag, Settings, passes, takes
from sdalgcp_dask.errors import InputError, suggestion
from sdalgcp_dask.families.family import FAMILIES, Family
from sdalgcp_dask.spec.components import COMPONENTS, FURTHER_FIELDS, Component
from sdalgcp_dask.spec.priors import Priors, check_priors

_NEGATIVE_BINOMIAL = re.compile(r"n(?:eg.*|b.*)", re.IGNORECASE)  # as other programs name it


@dataclass(frozen=True)
class ModelSpec:
    """With nothing left to choose. All of it is hashed and stored."""

    kappa: float
    kappa_t: float
    phi: float | tuple[float, ...] | None  # None to estimate it, a number to fix it, or a sorted grid to profile it
    nugget: bool
    spatial: bool
    berkson: bool
    tilt_spatial: bool
    confounding: str
    persistent: bool
    family: str
    trials: str | None
    strata: tuple[str, ...]
    priors: Priors | None
    lift: bool  # whether a region's rate allows for the field's variance inside it
    region_effects: bool  # lasting and independent, even with no (1 | id) in the formula
    outcomes: str | None = None  # the column of the outcomes that are fitted together
    vary_by: str | None = None  # the one of the strata whose levels each have a map

    @property
    def components(self) -> list[Component]:
        """Apart from those that the formula adds."""
        return [each for each in COMPONENTS if getattr(self, each.option)]

    @property
    def is_markov(self) -> bool:
        """Whether the fields form a chain in time, as an exponential correlation does."""
        return self.kappa_t == 0.5 and all(each.is_markov for each in self.components)


def check_kappa(value: Any, name: str = "kappa") -> float:
    kappa = positive_number(value, name)
    low, high = limits.KAPPA
    if not low <= kappa <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {kappa:g}. 0.5, 1.5 and 2.5 are usual.")
    return kappa


def check_phi(phi: Any) -> float | tuple[float, ...] | None:
    if phi is None:
        return None
    if isinstance(phi, str | dict) or not hasattr(phi, "__iter__") or getattr(phi, "ndim", 1) == 0:
        return positive_number(phi.item() if hasattr(phi, "item") else phi, "phi")
    if not hasattr(phi, "__len__") or len(phi) == 0:
        raise InputError("phi must be None to estimate it, a number to fix it, or a list of numbers.")
    limits.require_at_most(len(phi), limits.PHI_GRID, "values of phi", "Use a coarser grid, or phi=None.")
    values = phi.tolist() if hasattr(phi, "tolist") else getattr(phi, "data", phi)
    grid = tuple(sorted({positive_number(value, "Each phi") for value in values}))
    return grid if len(grid) > 1 else grid[0]


def check_family(family: Any) -> Family:
    if not isinstance(family, str) or family not in FAMILIES:
        hint = suggestion(str(family), FAMILIES)
        if _NEGATIVE_BINOMIAL.fullmatch(str(family)):
            hint = " Did you mean 'negative_binomial'?"
        *others, last = map(repr, FAMILIES)
        raise InputError(f"family must be {', '.join(others)} or {last}, not {family!r}.{hint}")
    return FAMILIES[family]


def check_strata(strata: Any) -> tuple[str, ...]:
    if strata is None:
        return ()
    names = [strata] if isinstance(strata, str) else strata
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"strata must be the name of a column, or a list of names, not {strata!r}.")
    if len(set(names)) < len(names):
        raise InputError(f"strata names a column twice: {strata!r}.")
    return tuple(names)


@dataclass(frozen=True)
class ModelArguments(Settings):
    """Checked alone and against each other. None leaves a choice to ``resolve``."""

    kappa: Annotated[float, PlainValidator(check_kappa)] = 0.5
    kappa_t: Annotated[float, PlainValidator(partial(check_kappa, name="kappa_t"))] = 0.5
    phi: Annotated[Any, PlainValidator(check_phi)] = None
    nugget: Flag | None = None
    spatial: Flag = True
    berkson: Flag = True
    tilt_spatial: Flag | None = None
    confounding: Literal["none", "restricted"] = "none"
    persistent: Flag | None = None
    family: Annotated[str, passes(check_family)] = "poisson"
    trials: Annotated[str, takes("the name of a column")] | None = None
    strata: Annotated[Any, PlainValidator(check_strata)] = None
    priors: Annotated[Any, PlainValidator(check_priors)] = None
    outcomes: Annotated[str, takes("the name of a column")] | None = None
    vary_by: Annotated[str, takes("the name of one of the strata")] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        has_trials = FAMILIES[self.family].has_trials
        if has_trials and self.trials is None:
            raise InputError(
                f'family="{self.family}" needs trials=, the column that says how many could have been cases.'
            )
        if not has_trials and self.trials is not None:
            raise InputError(
                f'trials is for family="binomial". For family="{self.family}", write offset(log({self.trials})) in the '
                "formula."
            )
        if self.priors and isinstance(self.phi, tuple):
            raise InputError(
                "priors integrate over phi, so they cannot be used with a grid of phi. Leave phi out, or fix it."
            )
        if self.vary_by is not None and self.vary_by not in self.strata:
            listed = f"strata={list(dict.fromkeys([*self.strata, self.vary_by]))}"
            raise InputError(f"vary_by names one of the strata, and {self.vary_by!r} is not among them. Give {listed}.")
        if self.outcomes is not None and self.tilt_spatial:
            raise InputError(
                "Outcomes share one correlation in space, so tilt_spatial cannot weight it by each one's covariates."
            )
        if self.outcomes is not None and not (self.spatial or self.nugget):
            raise InputError(
                "With no field and no nugget, outcomes have nothing to share. Use sda.fit_each, or nugget=True."
            )
        for name in ("kappa", "kappa_t", "phi", "tilt_spatial", "confounding", "vary_by", *FURTHER_FIELDS):
            if not self.spatial and getattr(self, name) not in (False, getattr(ModelArguments, name)):
                raise InputError(f"{name} describes the spatial field, which spatial=False leaves out.")

    def require_none_of_time(self) -> None:
        if self.kappa_t != ModelArguments.kappa_t:
            raise InputError("kappa_t is the smoothness over time, so it needs time=, the column of times.")
        for name in filter(partial(getattr, self), FURTHER_FIELDS):
            raise InputError(f"{name} adds a second field over time, so it needs time=, the column of times.")
