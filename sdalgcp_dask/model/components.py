"""What a mixture needs of the posterior at one value of the parameters, packed so that it is few files."""

import json
import math

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.inference.persistence import part_means
from sdalgcp_dask.inference.propagation import Solution, Sweep
from sdalgcp_dask.model.recording import posterior_record, reported_coefficients, restriction_of
from sdalgcp_dask.model.site_densities import adjusted_cavity
from sdalgcp_dask.model.study import Study
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

Arrays = dict[str, Floats]


def coefficient_root(record: Record) -> Floats:
    """Of the design's coefficients and then any baselines."""
    return np.vstack([record[name] for name in ("beta_root", "baseline_root") if name in record.arrays])


def _posterior_variance(record: Record, prefix: str, sweep: Sweep) -> Floats:
    variance = record[f"{prefix}_variance"]
    return record.arrays.get(f"{prefix}_stretch", 1.0) ** 2 * variance / (1 + variance * sweep.sites.precision)


def component_of(study: Study, solution: Solution) -> tuple[Arrays, Arrays]:
    """The arrays over sites, and the small ones."""
    sweep = solution.sweep
    restricted = restriction_of(study, sweep)
    record = posterior_record(study, sweep, restricted)
    sites = {name: record[name] for name in ("trend", "explained", "field", "alpha", "cavity_mean", "cavity_variance")}
    sites["eta_variance"] = _posterior_variance(record, "cavity_over_beta", sweep)
    sites["adjusted_variance"] = _posterior_variance(record, adjusted_cavity(record), sweep)
    sites["log_mass"] = solution.tilted.log_mass
    if (persistent := part_means(sweep).get("persistent_mean")) is not None:
        sites["persistent"] = persistent
    root = sweep.model.basis @ sweep.beta_root
    derivative = reported_coefficients(study, sweep.model.strata, sweep.beta)[1]
    covariance = root @ root.T if restricted is None else restricted.covariance(root @ root.T)
    small: Arrays = {name: record[name] for name in ("beta", "shift", "baselines") if name in record.arrays}
    small["reported_covariance"] = derivative @ covariance @ derivative.T
    small["covariance"] = coefficient_root(record) @ coefficient_root(record).T
    small["spread"] = np.array(np.median(record["cavity_variance"][sweep.precision > 0]))
    return sites, small


def packed(sites: Arrays, small: Arrays) -> Record:
    groups = {"sites": (sites, np.float32), "small": (small, np.float64)}
    arrays = {}
    shapes = {}
    for group, (members, kind) in groups.items():
        arrays[group] = np.concatenate([np.zeros(0), *map(np.ravel, members.values())]).astype(kind)
        shapes[group] = json.dumps({name: np.shape(values) for name, values in members.items()})
    return Record(arrays, shapes)


def unpacked(stage: Stage, index: int, group: str) -> Arrays:
    """``group`` is "sites" or "small"."""
    record = stage.read(index, [group])
    arrays = {}
    start = 0
    for name, shape in json.loads(record.attrs[group]).items():
        size = math.prod(shape)
        arrays[name] = record[group][start : start + size].reshape(shape).astype(float)
        start += size
    return arrays
