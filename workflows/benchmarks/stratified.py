"""England with strata, another family, a smooth term or priors, each beside the plain fit."""

from pathlib import Path

import england
import geopandas as gpd
import numpy as np
import pandas as pd
from measure import ROUNDS, data, measure, published_fit, report, spread

ID = "LSOA11CD"
BANDS = [*(f"{age}-{age + 4}" for age in range(0, 85, 5)), "85+"]


def write_inputs(folder: Path, source: Path) -> int:
    """Divide each region's people and cases at random among 18 ages and 2 sexes, with rates that rise with age."""
    rng = np.random.default_rng(0)
    regions = gpd.read_parquet(source)
    regions["person_years"] = 3 * regions["pop"]
    regions["old"] = (regions["pop_75_84"] + regions["pop_85_plus"]) / regions["pop"]
    regions.to_parquet(folder / "totals.parquet")
    regions.drop(columns=["cases", "person_years"]).to_parquet(folder / "regions.parquet")
    index = pd.MultiIndex.from_product([regions[ID], BANDS, ["female", "male"]], names=[ID, "age", "sex"])
    rates = np.outer(np.exp(0.3 * np.arange(len(BANDS))), [1.0, 1.3]).ravel()
    shares = rng.dirichlet(np.full(len(rates), 20.0), len(regions))
    risks = shares * rates
    cases = rng.multinomial(regions["cases"].to_numpy(int, na_value=0), risks / risks.sum(axis=1, keepdims=True))
    cases = np.where(regions[["cases"]].isna(), np.nan, cases)
    columns = {"cases": cases.ravel(), "person_years": (shares * regions[["person_years"]].to_numpy()).ravel()}
    pd.DataFrame(columns, index).reset_index().to_parquet(folder / "strata.parquet")
    return len(index)


def fit(folder: Path, changes: dict) -> bool:
    plain = {"formula": "cases ~ IMD_decile + old + offset(log(person_years))", "regions": folder / "totals.parquet"}
    return published_fit(**plain | changes, id=ID, nugget=True).converged


def beside_plain(folder: Path) -> None:
    rows = measure(write_inputs, folder, data(england.REGIONS)).result
    by_stratum = {"regions": folder / "regions.parquet", "table": folder / "strata.parquet", "strata": ["age", "sex"]}
    binomial = {"formula": "cases ~ IMD_decile + old", "family": "binomial", "trials": "person_years"}
    models = {
        f"36 simulated strata ({rows:,} rows)": by_stratum,
        "a negative binomial": {"family": "negative_binomial"},
        "a binomial": binomial,
        "a smooth term": {"formula": "cases ~ IMD_decile + smooth(old) + offset(log(person_years))"},
        "priors": {"priors": True},
    }
    # Each round has its own plain fit, so that a slow spell of the machine moves no ratio.
    rounds = [[measure(fit, folder, changes) for changes in ({}, *models.values())] for _ in range(ROUNDS)]
    plain, *others = zip(*rounds, strict=True)
    for (name, changes), runs in zip(models.items(), others, strict=True):
        ratios = [run.seconds / base.seconds for run, base in zip(runs, plain, strict=True)]
        state = "converged" if all(run.result for run in runs) else "NOT CONVERGED"
        found = f"{spread(ratios)} times the plain fit's {spread([base.seconds for base in plain], 1)} s"
        found += f", {max(run.gigabytes for run in runs):.2f} GB, {state}"
        target = "4 times" if "priors" in changes else "2 times"
        report(f"England with {name}", found, target + ", 3 GB" * (changes is by_stratum))
