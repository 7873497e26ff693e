"""Error rates of the lists of hotspots and trends, and the coverage of ranks and life expectancies.

With --real, it reports on New York, Sweden, Ohio and England instead, from the folder SDALGCP_DATA.
"""

import os
import time
import warnings
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from fine_field import arguments, print_table, repeat
from scipy.stats import rankdata

import sdalgcp_dask as sda

CONTROL = sda.Control(threads=1, progress=False)
RATES = (0.05, 0.1)
STARTS = np.array([0, 1, *range(5, 95, 5)])
DEATH_RATES = 3e-4 + 2.5e-5 * np.exp(0.098 * (STARTS + 2.5)) + 3e-3 * (STARTS == 0)
PYRAMID = np.array([1, 4, *[5] * 12, 4.6, 4, 3.3, 2.4, 1.4, 0.7])
# With the data sets that each has for one of --sets. A joint list gives only one figure a set, so it needs most.
CASES = [
    ("hotspots", "5 cases", 6),
    ("hotspots", "20 cases", 6),
    ("a few hotspots", "5 scattered areas of 100 have twice the risk", 3),
    ("a few hotspots", "5 neighbours do", 3),
    ("trends", "a field that drifts", 3),
    ("trends", "no area differs", 1),
    ("trends", "5 areas of 49 differ", 2),
    ("life expectancy", "one map", 3),
    ("life expectancy", "wider gaps under 65", 1),
]
Scores = dict[str, float]  # of one data set


def covered(result: xr.Dataset, name: str, truth: Any) -> float:
    return float(((result[f"{name}_lower"] <= truth) & (truth <= result[f"{name}_upper"])).mean())


def listed(name: str, flagged: np.ndarray, is_false: np.ndarray) -> Scores:
    return {
        f"{name}: false": (flagged & is_false).sum() / max(flagged.sum(), 1),
        f"{name}: lists empty": not flagged.any(),
        f"{name}: areas listed": flagged.mean(),
    }


def hotspots(seed: int, truth: str) -> Scores:
    study = sda.simulate(100, sigma2=0.2, tau2=0.03, mean_cases=float(truth.split()[0]), seed=seed)
    fit = sda.fit(study.formula, study.regions, id="id", control=CONTROL)
    rates = np.exp(study.truth.log_rate.to_numpy())
    is_low = rates <= study.regions["cases"].sum() / study.regions["pop"].sum()
    return {"ranks covered": covered(fit.ranks(), "rank", rankdata(-rates))} | listed_hotspots(fit, is_low)


def listed_hotspots(fit: sda.Fit, is_low: np.ndarray) -> Scores:
    scores = {}
    for fdr in RATES:
        scores |= listed(f"{fdr:.0%}", fit.hotspots(fdr=fdr)["flagged"].to_numpy(), is_low)
    flagged = fit.hotspots(joint=True)["flagged"].to_numpy()
    return scores | ({"joint 95%: wholly true": not (flagged & is_low).any()} if flagged.any() else {})


def few_hotspots(seed: int, truth: str) -> Scores:
    """The rest of the map is flat, which the model does not expect."""
    regions = sda.simulate(100, sigma2=0, seed=seed).regions
    rng = np.random.default_rng(seed)
    distance = regions.centroid.distance(regions.centroid.iloc[rng.integers(100)]).to_numpy()
    is_high = (rng.permutation(100) if "scattered" in truth else distance.argsort().argsort()) < 5
    regions["cases"] = rng.poisson(20 * (1 + is_high) * regions["pop"] / regions["pop"].mean())
    fit = sda.fit("cases ~ offset(log(pop))", regions, control=CONTROL)
    return listed_hotspots(fit, ~is_high)


def trends(seed: int, truth: str) -> Scores:
    """An area is false if it differs the other way, or if it has the one trend that most areas share."""
    years = np.arange(8)
    drifts = truth == "a field that drifts"
    fields = {"sigma2": 0.08, "sigma2_persistent": 0.1, "times": years, "nu": 10} if drifts else {"sigma2": 0.1}
    study = sda.simulate(49, mean_cases=50 if drifts else 20, seed=seed, **fields)
    rng = np.random.default_rng(seed)
    own = np.zeros(49)
    if truth == "5 areas of 49 differ":
        own[rng.choice(49, 5, replace=False)] = 0.15 * rng.choice([-1, 1], 5)
    logs = study.truth.log_rate.to_numpy().reshape(49, -1) + np.outer(own - 0.02, years - years.mean())
    means = study.regions["pop"].to_numpy()[:, None] * np.exp(logs)
    table = pd.MultiIndex.from_product([study.regions["id"], years], names=["id", "year"]).to_frame(index=False)
    table["cases"] = rng.poisson(means).ravel()
    regions = study.regions[["id", "x1", "pop", "geometry"]]
    fit = sda.fit("cases ~ x1 + year + offset(log(pop))", regions, table, id="id", time="year", control=CONTROL)
    slopes = np.polyfit(years, logs.T, 1)[0]
    direction = np.sign(slopes - np.polyfit(years, np.log(means.sum(axis=0)), 1)[0] if drifts else own)
    scores = {}
    for fdr in RATES:
        found = fit.trends(fdr)
        scores |= listed(
            f"{fdr:.0%}", found["flagged"].to_numpy(), np.sign(found["difference"].to_numpy()) != direction
        )
    return scores | {"changes covered": covered(found, "change", 100 * np.expm1(slopes))}


def years_left(rates: np.ndarray) -> np.ndarray:
    """At birth, with a constant hazard in each band, which is not the package's method."""
    hazards = np.cumsum(rates[..., :-1] * np.diff(STARTS), axis=-1)
    alive = np.exp(-np.insert(hazards, 0, 0, axis=-1))
    return (-np.diff(alive, append=0) / rates).sum(axis=-1)


def life_expectancy(seed: int, truth: str) -> Scores:
    """Areas of about 25,000 person-years, and four groups of them."""
    study = sda.simulate(60, beta=[0], sigma2=0.02, tau2=0.005, seed=seed)
    rng = np.random.default_rng(seed)
    spread = np.where((STARTS < 65) & (truth != "one map"), 2, 1)
    rates = DEATH_RATES * np.exp(np.outer(study.truth.log_rate, spread))
    people = 25_000 * rng.dirichlet(4 * PYRAMID, 60)
    table = pd.MultiIndex.from_product([study.regions["id"], STARTS], names=["id", "age"]).to_frame(index=False)
    table = table.assign(deaths=rng.poisson(people * rates).ravel(), years=people.ravel())
    regions = study.regions[["id", "geometry"]].assign(group=pd.qcut(study.regions.centroid.x, 4, labels=False))
    fit = sda.fit("deaths ~ offset(log(years))", regions, table, id="id", strata="age", control=CONTROL)
    member = pd.get_dummies(regions["group"]).to_numpy(float).T
    of_groups = years_left(member @ (people * rates) / (member @ people))
    grouped = fit.life_expectancy(groups="group", against=0)
    return {
        "areas covered": covered(fit.life_expectancy(), "life_expectancy", years_left(rates)),
        "groups covered": covered(grouped, "life_expectancy", of_groups),
        "gaps covered": covered(grouped.isel(region=slice(1, None)), "gap", of_groups[1:] - of_groups[0]),
    }


def data_sets(seed: int, answer: str, truth: str, count: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", sda.FitWarning)
    study = {"hotspots": hotspots, "a few hotspots": few_hotspots, "trends": trends, "life expectancy": life_expectancy}
    found = [study[answer](count * seed + each, truth) for each in range(count)]
    case = {"answer": answer, "truth": truth}
    return [case | {"figure": name, "value": float(value)} for scores in found for name, value in scores.items()]


def new_york(data: Path) -> None:
    tracts = gpd.read_parquet(data / "ny_leukaemia/regions.parquet")
    fit = sda.fit("cases ~ offset(log(pop))", tracts, id="id", control=CONTROL)
    # SaTScan's first cluster is the 31 tracts nearest to its centre.
    distance = np.hypot((tracts["lon"] + 75.9898) * np.cos(np.radians(42.0838)), tracts["lat"] - 42.0838)
    circle = (distance.rank() <= 31).to_numpy()
    print(f"SaTScan's first cluster has {circle.sum()} tracts and {tracts['cases'][circle].sum()} cases.")
    for options in ({"fdr": 0.05}, {"fdr": 0.1}, {"joint": True}):
        found = fit.hotspots(**options).to_dataframe().assign(circle=circle, cases=tracts["cases"].to_numpy())
        figures = {"tracts": ("cases", "size"), "in the circle": ("circle", "sum"), "cases": ("cases", "sum")}
        clusters = found[found["flagged"]].groupby("cluster").agg(**figures, likeliest=("probability", "max"))
        print(f"New York, {options}: {found['flagged'].sum()} tracts in {len(clusters)} clusters\n")
        print_table(clusters.round(4).reset_index().head(5))


def sweden(data: Path) -> None:
    folder = data / "sweden_mortality"
    table = pd.read_parquet(folder / "deaths.parquet")
    table["age"] = STARTS[np.searchsorted(STARTS, table["age"], "right") - 1]
    table = table.groupby(["period", "id", "sex", "age"], as_index=False).sum()

    def years(period: str, vary_by: str | None = None) -> pd.DataFrame:
        files = folder / "regions.parquet", table[table["period"] == period]
        options = {"id": "id", "strata": ["sex", "age"], "vary_by": vary_by, "control": CONTROL}
        return sda.fit("deaths ~ offset(log(exposure))", *files, **options).life_expectancy(by="sex").to_dataframe()

    official = pd.read_csv(folder / "official_e0.csv", dtype={"id": str}).query("period == '2010-2014'")
    official = official.rename(columns={"id": "region"}).set_index(["region", "sex"])["e0"]
    first, later = years("2010-2014"), years("2015-2019")["direct"]
    found = {"direct": first["direct"], "one map": first["life_expectancy"]}
    found["a map by age"] = years("2010-2014", "age")["life_expectancy"]
    rows = {}
    for name, values in found.items():
        rows[f"{name}, less the official: mean"] = (values - official).groupby("sex").mean()
        rows[f"{name}, less the next period's direct: SD"] = (values - later).groupby("sex").std()
    print_table(pd.DataFrame(rows).T.round(3).reset_index(names="Sweden, 2010-2014"))


def ohio(data: Path) -> None:
    formula = "y ~ I((year - 1978) / 10) * C(gender) + offset(log(n))"
    files = data / "ohio/regions.gpkg", data / "ohio/lung_cancer_strata.csv"
    fit = sda.fit(formula, *files, id="NAME", time="year", strata=["gender", "race"], control=CONTROL)
    for reference in ("overall", "time"):
        own = fit.predict(reference=reference).sel(region="Cuyahoga", time=[1968, 1988]).to_dataframe()
        shown = own[["sir", "relative_risk", "relative_risk_lower", "relative_risk_upper"]]
        print_table(shown.round(3).reset_index(names=f"Cuyahoga, {reference}"))


def england(data: Path) -> None:
    formula = "cases ~ IMD_decile + I((pop_75_84 + pop_85_plus) / pop) + offset(log(3 * pop))"
    fit = sda.fit(formula, data / "england_stroke/regions.parquet", id="LSOA11CD", control=CONTROL)
    fit.hotspots(joint=True)  # which makes the draws
    calls = [("hotspots", {}), ("hotspots", {"joint": True}), ("ranks", {}), ("aggregate", {"groups": "lad"})]
    for name, options in calls:
        started = time.process_time()
        getattr(fit, name)(**options)
        print(f"England, {name} {options}: {time.process_time() - started:.1f} s of one core")


if __name__ == "__main__":
    given = arguments(__doc__, 22, real="the real data, in place of the simulations")
    if given.real:
        warnings.simplefilter("ignore", sda.FitWarning)
        for report in (new_york, sweden, ohio, england):
            report(Path(os.environ["SDALGCP_DATA"]))
    else:
        values = repeat(data_sets, CASES, given).groupby(["answer", "truth", "figure"], sort=False)["value"]
        summary = {"data sets": values.size(), "%": 100 * values.mean(), "Monte Carlo error": 100 * values.sem()}
        print_table(pd.DataFrame(summary).round(1).reset_index())
