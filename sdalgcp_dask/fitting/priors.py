"""A user's priors, applied to the parameters and the terms of one study."""

from dataclasses import replace

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.inference.likelihood import Problem
from sdalgcp_dask.inference.priors import POWERS, Hyperprior, slope_precision
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.spec.components import NU, PHI, declared, variances_among
from sdalgcp_dask.spec.priors import Priors


def with_priors(problem: Problem, study: Study) -> Problem:
    if (priors := study.spec.priors) is None:
        return problem
    precision = _slope_precision(problem, priors.coefficients)
    return replace(problem, hyperprior=hyperprior_of(study, priors), slope_precision=precision)


def hyperprior_of(study: Study, priors: Priors) -> Hyperprior:
    names = study.parameter_names
    labels = {name: study.label_of(name) for name in variances_among(names)}
    if unknown := [label for label in priors.sd if label not in labels.values()]:
        raise InputError(
            f"The priors' sd names {first_few(unknown)}, which is no variance of this model. "
            f"Its variances: {first_few(labels.values(), 12) or 'none'}."
        )
    unlikely = {name: priors.sd.get(label, priors.sigma) ** 2 for name, label in labels.items()}
    # The prior of a fixed phi is a constant, whatever its scale.
    unlikely |= {PHI: priors.phi or study.scales.side, NU: priors.nu or np.nan}
    power = np.array([POWERS[declared(name).unit] for name in names])
    return Hyperprior(power, -np.log(priors.probability) / np.array([unlikely[name] for name in names]) ** power)


def _slope_precision(problem: Problem, sd: float) -> Floats:
    predictor = problem.predictor((0.0,) * len(problem.varying))
    rows = predictor.at(np.zeros(problem.columns.shape[2]))[1][problem.observations.seen]
    precision = slope_precision(rows, predictor.within, sd)
    if (strata := problem.strata) is not None:
        own = np.ix_(strata.terms, strata.terms)
        precision[own] = slope_precision(strata.columns[strata.counts.seen], precision[own], sd)
    for columns in problem.penalties.values():
        precision[columns] = 0
        precision[:, columns] = 0
    return precision
