"""Whether the intervals of an excess hold zero when there is none, and when a scenario refuses an event."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from fine_field import arguments, exponential_field, make_map, print_table, repeat

import sdalgcp_dask as sda

PIXELS, REGIONS, EARLIER, TIMES = 32, 20, 12, 16
MEMORY = 0.7  # the field's correlation from one time to the next
# The options of the fit, and the cases that a region expects at a time.
MODELS: dict[str, tuple[dict[str, Any], float]] = {
    "Poisson": ({}, 100),
    "Poisson, rare": ({}, 2),
    "negative binomial": ({"family": "negative_binomial"}, 30),
    "binomial, two strata": ({"family": "binomial", "trials": "n", "strata": "age"}, 30),
}
AREA = make_map(REGIONS, PIXELS)
MAP = AREA.frame(id=range(REGIONS), quarter=np.arange(REGIONS) % 4)


def usual_times(rng: np.random.Generator, trend: float) -> pd.DataFrame:
    """Relative rates from a trend, a field that stays, one that changes, and noise."""
    lasting, changing = (exponential_field(PIXELS, 0.25, rng) for _ in range(2))
    rates = []
    for time in range(TIMES):
        changing = MEMORY * changing + np.sqrt(1 - MEMORY**2) * exponential_field(PIXELS, 0.25, rng)
        rates.append(AREA.means(np.exp(0.3 * lasting + 0.15 * changing + trend * time)))
    table = pd.MultiIndex.from_product([range(TIMES), range(REGIONS)], names=["t", "id"]).to_frame(index=False)
    return table.assign(rate=np.ravel(rates) * rng.lognormal(0, 0.05, len(table)))


def fitted(formula: str, table: pd.DataFrame, seed: int, **options: Any) -> sda.Fit:
    warnings.simplefilter("ignore", sda.FitWarning)
    control = sda.Control(threads=1, points_per_region=9, seed=seed)
    return sda.fit(formula, MAP, table, id="id", time="t", control=control, **options)


def no_excess(seed: int, model: str) -> list[dict[str, Any]]:
    rng = np.random.default_rng([seed, len(model)])
    options, size = MODELS[model]
    table = usual_times(rng, 0.01)
    if "trials" in options:
        table = pd.concat([table.assign(age="young"), table.assign(age="old", rate=4 * table["rate"])])
        table["n"] = 4 * size
        table["y"] = rng.binomial(table["n"], table["rate"] / (table["rate"] + 17))
    else:
        table["y"] = rng.poisson(size * table["rate"] * (rng.gamma(10, 0.1, len(table)) if options else 1))
    fit = fitted("y ~ t", table[table["t"] < EARLIER], seed, **options)
    found = fit.excess(table[table["t"] >= EARLIER], groups="quarter")
    levels = {"total": "total_", "a group": "region_", "a time": "time_"}
    holds = {
        name: float(((found[f"{prefix}excess_lower"] <= 0) & (found[f"{prefix}excess_upper"] >= 0)).mean())
        for name, prefix in levels.items()
    }
    return [{"model": model, **holds, "total's p below 0.05": float(found["total_p_value"] < 0.05)}]


def event(seed: int, onset: str) -> list[dict[str, Any]]:
    rng = np.random.default_rng([seed, len(onset)])
    table = usual_times(rng, 0.0)
    table["event"] = 1 * (table["t"] >= 8)
    ratio = np.exp(table["event"] * (0.5 if onset == "sudden" else 0.1 * (table["t"] - 7)))
    table["y"] = rng.poisson(100 * table["rate"] * ratio)
    truth = (100 * table["rate"] * (ratio - 1)).sum()
    try:
        found = fitted("y ~ event", table, seed).scenario({"event": 0})
    except sda.InputError:
        return [{"onset": onset, "refused": 1.0, "right": 0.0, "wrong": 0.0}]
    is_right = float(found["total_attributable_lower"] <= truth <= found["total_attributable_upper"])
    return [{"onset": onset, "refused": 0.0, "right": is_right, "wrong": 1 - is_right}]


if __name__ == "__main__":
    given = arguments(__doc__, 200, events="study scenarios that switch an event off")
    task, column, cases = (event, "onset", ["sudden", "gradual"]) if given.events else (no_excess, "model", MODELS)
    rows = repeat(task, [(case,) for case in cases], given).drop(columns=["seed", "case number"])
    print_table(rows.groupby(column, sort=False).mean().map("{:.1%}".format).reset_index())
