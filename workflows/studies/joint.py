"""Coverage of joint models under the point-level model, and what their terms cost where none is needed."""

import tempfile
import warnings
from typing import Any

import numpy as np
import pandas as pd
from calibration import kept, percentages
from fine_field import arguments, exponential_field, make_map, print_table, repeat
from scipy.special import logsumexp
from scipy.stats import poisson

import sdalgcp_dask as sda

REGIONS, PIXELS, PHI = 100, 128, 0.15
CORRELATION = np.array([[1, 0.7, 0.3], [0.7, 1, 0.0], [0.3, 0.0, 1]])
AGES = [f"{start}-{start + 9}" for start in range(30, 90, 10)]
NULL_SETS = 20
# Each case's second key and its values, its formula, and the options that give it the term.
CASES = {
    "three diseases": ("disease", ["a", "b", "c"], "1", {"outcomes": "disease"}),
    "six ages": ("age", AGES, "1", {"strata": "age", "vary_by": "age"}),
    "local trends, eight years": ("year", list(range(8)), "varying(year)", {"time": "year"}),
    "slopes at one time": ("one", [0], "varying(x)", {}),
}


def draw(case: str, varies: bool, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """The table with each row's true ``rate``, and each region's slope."""
    area = make_map(REGIONS, PIXELS)
    key, labels, *_ = CASES[case]
    count = len(labels)
    fields = np.stack([exponential_field(PIXELS, PHI, rng) for _ in range(count + 2)], axis=2)
    noise = 0.1 * rng.standard_normal((REGIONS, count))
    x = rng.standard_normal((REGIONS, 1)) if key == "one" else np.arange(count) - 3.5
    slope = np.zeros(REGIONS)
    inside = 0.4 * fields[..., [0]]
    if key == "disease":
        mixing = np.linalg.cholesky(CORRELATION if varies else np.eye(3)).T
        inside, noise = 0.4 * fields[..., 2:] @ mixing, noise @ mixing
    elif key == "age":
        gaps = np.abs(np.subtract.outer(range(count), range(count)))
        inside = (
            inside
            + 0.25 * varies * fields[..., 2:] @ np.linalg.cholesky(np.exp(-(gaps**2) / 18) + 1e-9 * np.eye(count)).T
        )
    else:
        slope = (0.3 + 0.25 * varies * area.means(fields[..., 1])) / np.std(x if key == "one" else 2 * x)
    risk = np.column_stack([area.means(np.exp(each)) for each in np.moveaxis(inside, 2, 0)])
    rate = 1e-3 * risk * np.exp(noise + slope[:, None] * x)
    table = pd.MultiIndex.from_product([range(REGIONS), labels], names=["id", key]).to_frame(index=False)
    table = table.assign(x=np.broadcast_to(x, rate.shape).ravel(), rate=rate.ravel())
    table["pop"] = np.repeat(2e4 * rng.gamma(10, 0.1, REGIONS), count) * rng.uniform(0.8, 1.2, len(table))
    return table.assign(cases=rng.poisson(table["pop"] * table["rate"])), slope


def by_row(values: Any) -> np.ndarray:
    """(rows, draws), or one value for each row."""
    ordered = values.transpose("region", ..., *{"draw"} & set(values.dims)).to_numpy()
    return ordered.reshape(-1, values.sizes["draw"]) if "draw" in values.dims else ordered.ravel()


def one_data_set(seed: int, case: str, folder: str) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", sda.FitWarning)
    rng = np.random.default_rng([seed, len(case)])
    key, _, terms, options = CASES[case]
    by = {"by": "age"} if key == "age" else {}
    polygons = make_map(REGIONS, PIXELS).frame(id=np.arange(REGIONS))

    def fit(table: pd.DataFrame, terms: str, **options: Any) -> sda.Fit:
        return sda.fit(f"cases ~ {terms} + offset(log(pop))", polygons, table, "id", **options, **kept(folder, "joint"))

    def covers(found: Any, name: str, true: np.ndarray) -> float:
        return float(np.mean((by_row(found[f"{name}_lower"]) <= true) & (true <= by_row(found[f"{name}_upper"]))))

    table, slope = draw(case, True, rng)
    joint = fit(table, terms, **options)
    row = {
        "case": case,
        "converged": joint.converged,
        "risks": covers(joint.predict(**by), "rate", table["rate"].to_numpy()),
    }
    if key == "disease":
        found = joint.correlations
        pairs = np.triu_indices(3, 1)
        row["correlations"] = (
            ((found["field_lower"] <= CORRELATION) & (found["field_upper"] >= CORRELATION)).to_numpy()[pairs].mean()
        )
    elif key != "age":
        row["slopes"] = covers(joint.slopes(), "slope", slope)
    if seed < NULL_SETS:
        table, _ = draw(case, False, rng)
        new = rng.poisson(table["pop"] * table["rate"])[:, None]
        means = [by_row(fit(table, terms, **options).sample(400, **by)["fitted"])]
        if key == "disease":
            alone = [fit(own, terms).sample(400)["fitted"].to_numpy().T for _, own in table.groupby(key)]
            means.append(np.stack(alone, axis=1).reshape(len(table), -1))
        else:
            plain = fit(
                table, terms.removeprefix("varying"), **{name: options[name] for name in options if name != "vary_by"}
            )
            means.append(by_row(plain.sample(400, **by)["fitted"]))
        with_term, without = ((logsumexp(poisson.logpmf(new, each), axis=1) - np.log(400)).sum() for each in means)
        row["cost"] = 100 * (with_term / without - 1)
    return [row]


if __name__ == "__main__":
    given = arguments(__doc__, 100)
    with tempfile.TemporaryDirectory() as scratch:
        groups = repeat(one_data_set, [(case, scratch) for case in CASES], given).groupby("case", sort=False)
    print("Coverage of 95% intervals, fits that converged, and the log score lost with no true variation (%)")
    shown = percentages(groups[["correlations", "slopes", "risks", "converged"]].mean())
    print_table(shown.assign(cost=groups["cost"].mean().round(2), se=groups["cost"].sem().round(2)).reset_index())
