"""The model's options, checked alone and against each other."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdalgcp_dask import limits
from sdalgcp_dask.covariance.parameters import COMPONENTS, Component
from sdalgcp_dask.errors import InputError, suggestion
from sdalgcp_dask.inference.family import FAMILIES, Family
from sdalgcp_dask.inputs.prior_choices import Priors, check_priors
from sdalgcp_dask.inputs.strata import check_strata
from sdalgcp_dask.limits import positive_number

_NEGATIVE_BINOMIAL = re.compile(r"n(?:eg.*|b.*)", re.IGNORECASE)  # as other programs name it


@dataclass(frozen=True)
class Options:
    """``phi`` is None to estimate it, a number to fix it, or a sorted grid to profile it.

    The fields' own defaults are the published model. ``with_defaults`` adds what a call leaves to the package.
    """

    kappa: float = 0.5
    kappa_t: float = 0.5
    phi: float | tuple[float, ...] | None = None
    nugget: bool = False
    spatial: bool = True
    berkson: bool = True
    tilt_spatial: bool = False
    confounding: str = "none"
    persistent: bool = False
    family: str = "poisson"
    trials: str | None = None
    strata: tuple[str, ...] = ()
    priors: Priors | None = None
    lift: bool = False  # whether a region's rate allows for the field's variance inside it
    region_effects: bool = False  # lasting and independent, even with no (1 | id) in the formula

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


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _choice(value: Any, name: str) -> bool:
    """None is off until the defaults are resolved."""
    return value is not None and _flag(value, name)


def check_family(family: Any) -> Family:
    if not isinstance(family, str) or family not in FAMILIES:
        hint = suggestion(str(family), FAMILIES)
        if _NEGATIVE_BINOMIAL.fullmatch(str(family)):
            hint = " Did you mean 'negative_binomial'?"
        *others, last = map(repr, FAMILIES)
        raise InputError(f"family must be {', '.join(others)} or {last}, not {family!r}.{hint}")
    return FAMILIES[family]


def _check_trials(family: str, trials: Any) -> None:
    has_trials = check_family(family).has_trials
    if trials is not None and not isinstance(trials, str):
        raise InputError(f"trials must be the name of a column, not a {type(trials).__name__}.")
    if has_trials and trials is None:
        raise InputError(f'family="{family}" needs trials=, the column that says how many could have been cases.')
    if not has_trials and trials is not None:
        raise InputError(
            f'trials is for family="binomial". For family="{family}", write offset(log({trials})) in the formula.'
        )


def check_options(
    kappa: Any = 0.5,
    kappa_t: Any = 0.5,
    phi: Any = None,
    nugget: Any = None,
    spatial: Any = True,
    berkson: Any = True,
    tilt_spatial: Any = None,
    confounding: Any = "none",
    persistent: Any = None,
    family: Any = "poisson",
    trials: Any = None,
    strata: Any = None,
    priors: Any = None,
    *,
    has_time: bool = True,
) -> Options:
    """Refuse bad values and contradictions."""
    if not isinstance(confounding, str) or confounding not in ("none", "restricted"):
        raise InputError(f"confounding must be 'none' or 'restricted', not {confounding!r}.")
    _check_trials(family, trials)
    options = Options(
        check_kappa(kappa),
        check_kappa(kappa_t, "kappa_t"),
        check_phi(phi),
        _choice(nugget, "nugget"),
        _flag(spatial, "spatial"),
        _flag(berkson, "berkson"),
        _choice(tilt_spatial, "tilt_spatial"),
        confounding,
        _choice(persistent, "persistent"),
        family,
        trials,
        check_strata(strata),
        check_priors(priors),
        lift=bool(tilt_spatial),
    )
    if options.priors is not None and isinstance(options.phi, tuple):
        raise InputError(
            "priors integrate over phi, so they cannot be used with a grid of phi. Leave phi out, or fix it."
        )
    if not options.spatial:
        for name in ("kappa", "kappa_t", "phi", "tilt_spatial", "confounding", "persistent"):
            if getattr(options, name) != getattr(Options, name):
                raise InputError(f"{name} describes the spatial field, which spatial=False leaves out.")
    if options.kappa_t != Options.kappa_t and not has_time:
        raise InputError("kappa_t is the smoothness over time, so it needs time=, the column of times.")
    if options.persistent and not has_time:
        raise InputError(
            "persistent adds a field that stays from time to time, so it needs time=, the column of times."
        )
    return options
