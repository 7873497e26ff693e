"""Held-out scores beside published ones: Glasgow's admissions, Spain's cancer deaths and influenza.

The data are read from SDALGCP_DATA. Fits, folds and origins stay in --store, so a stopped run carries on.
"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from fine_field import PUBLISHED
from leroux import fit_leroux, leroux_precision

import sdalgcp_dask as sda

SLOPES = ["pm10", "jsa", "price"]
CARBAYESST = ["0.0334 (0.0217 to 0.0445)", "0.0673 (0.0570 to 0.0773)", "-0.1944 (-0.2357 to -0.1538)"]
LEROUX = {"tau2": 0.0588, "in_space": 0.5677, "in_time": 0.7560}  # CARBayesST's posterior means
GLASGOW_MODELS = {
    "field": ("", {}),
    "persistent field": ("", {"persistent": True}),
    "field and (1 | id)": (" + (1 | id)", {}),
    "persistent field, (1 | id) and nugget": (" + (1 | id)", {"persistent": True, "nugget": True}),
}
BIGDM = {1: 3.86, 2: 3.87, 3: 3.91}
SPAIN_MODELS = {"persistent field, (1 | id) and trend": "obs ~ I(year - 2003) + (1 | id) + offset(log(pop))"}
SEASON = " + ".join(f"sin({turn * 2 * np.pi / 52} * t) + cos({turn * 2 * np.pi / 52} * t)" for turn in (1, 2))
INFLUENZA_MODELS = {
    "persistent field and nugget": ("", {"nugget": True}),
    "persistent field, negative binomial and last week's count": (" + lag(level, 1)", {"family": "negative_binomial"}),
}


def data(path: str) -> Path:
    return Path(os.environ["SDALGCP_DATA"], path)


def row(*cells: object) -> None:
    print("|", " | ".join(str(cell).replace("|", r"\|") for cell in cells), "|", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def intervals(params: pd.DataFrame, names: list[str]) -> list[str]:
    return [f"{each.estimate:.4f} ({each.lower:.4f} to {each.upper:.4f})" for each in params.loc[names].itertuples()]


def mean(scores: xr.Dataset, name: str) -> str:
    return f"{scores[name].mean().item():.3f}"


def glasgow(store: Path) -> None:
    regions = gpd.read_parquet(data("glasgow/regions.parquet"))
    table = pd.read_csv(data("glasgow/admissions.csv"))
    fit = partial(sda.fit, regions=regions, id="id", time="year", store=store, **PUBLISHED)
    header("Glasgow", *SLOPES, "log-likelihood", "covariance parameters")
    row("CARBayesST, published", *CARBAYESST, "", "")
    ordered = table.set_index(["id", "year"]).loc[pd.MultiIndex.from_product([regions["id"], range(2007, 2012)])]
    columns = ordered[SLOPES].assign(Intercept=1.0)
    leroux = partial(
        fit_leroux, ordered["observed"], ordered["expected"], columns, leroux_precision(regions, 5, **LEROUX)
    )
    row("Leroux, at its parameters", *intervals(leroux(np.zeros(len(table), bool))[0], SLOPES), "", "")
    fits = {}
    for number, (label, (terms, options)) in enumerate(GLASGOW_MODELS.items()):
        formula = f"observed ~ pm10 + jsa + price{terms} + offset(log(expected))"
        fits[label] = found = fit(formula, table=table, name=f"glasgow{number}", **options)
        others = ", ".join(f"{name} {value:.3g}" for name, value in found.params["estimate"][4:].items())
        row(label, *intervals(found.params, SLOPES), f"{found.loglik:.1f}", others)

    # A zone's mean over the years, and each year's departure from it, need not have the same slope.
    means = table.groupby("id")[SLOPES].transform("mean")
    parts = table.join(means.add_suffix("_between")).join((table[SLOPES] - means).add_suffix("_within"))
    names = {kind: [f"{name}_{kind}" for name in SLOPES] for kind in ("between", "within")}
    formula = f"observed ~ {' + '.join(names['between'] + names['within'])} + (1 | id) + offset(log(expected))"
    fits["the last, with slopes between and within zones"] = found = fit(
        formula, table=parts, name="glasgow_parts", persistent=True, nugget=True
    )
    for kind, own in names.items():
        row(f"the last, {kind} zones", *intervals(found.params, own), f"{found.loglik:.1f}", "")

    header("Glasgow, mean log score", "leave one out", "a year held out", "a fifth of the map held out")
    for label, found in fits.items():
        splits = [found.cross_validate(by="year"), found.cross_validate(5)]
        row(label, mean(found.check(), "loo_log_score"), *(mean(each, "log_score") for each in splits))
    folds = [each["fold"].broadcast_like(each["rps"]).to_numpy().ravel() for each in splits]
    totals = [sum(leroux(fold == each)[1].sum() for each in np.unique(fold)) for fold in folds]
    row("Leroux, at parameters from all the counts", "", *(f"{total / len(table):.3f}" for total in totals))


def spain(store: Path) -> None:
    """Windows of 15 years, which start in 1991 to 1998. The exposure is the population."""
    header(
        "Spain",
        "years ahead",
        "interval score",
        "bigDM's",
        "error of the mean (bigDM's 0.68)",
        "of the median",
        "covered",
    )
    inputs = data("spain/regions.parquet"), data("spain/lung_cancer.csv")
    for number, (label, formula) in enumerate(SPAIN_MODELS.items()):
        options = PUBLISHED | {"persistent": True, "store": store, "name": f"spain{number}"}
        fit = sda.fit(formula, *inputs, id="ID", time="year", **options)
        scores = fit.backtest(range(2005, 2013), horizon=3, window=15)
        scores["mean_error"] = abs(scores["observed"] - scores["fitted"])
        for step, published in BIGDM.items():
            own = scores.sel(step=step)
            others = (mean(own, name) for name in ("mean_error", "absolute_error", "covered"))
            row(label, step, mean(own, "interval_score"), published, *others)


def influenza(store: Path) -> None:
    """One week ahead, over weeks 313 to 416. Unlike hhh4's, our parameters have seen none of those weeks."""
    table = pd.read_csv(data("flu_bybw/cases.csv"), dtype={"id": str})
    table["t"] = (table["year"] - 2001) * 52 + table["week"]
    table["level"] = np.log1p(table["cases"])
    header("Influenza", "log score, as a loss", "ranked probability score", "covered")
    row("hhh4, published", 0.543, 0.417, "")
    for number, (label, (terms, options)) in enumerate(INFLUENZA_MODELS.items()):
        formula = f"cases ~ I((t - 208) / 100) + {SEASON}{terms} + offset(log(pop_2001))"
        options = {"id": "id", "time": "t", "persistent": True, "store": store, "name": f"influenza{number}", **options}
        fit = sda.fit(formula, data("flu_bybw/regions.parquet"), table, **PUBLISHED | options)
        scores = fit.backtest(range(312, 416), refit=False)
        row(label, mean(-scores, "log_score"), mean(scores, "rps"), mean(scores, "covered"))


if __name__ == "__main__":
    studies = {"glasgow": glasgow, "spain": spain, "influenza": influenza}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--store", type=Path, default=Path("published.zarr"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - studies.keys():
        parser.error(f"no study is named {', '.join(sorted(unknown))}")
    warnings.simplefilter("once", sda.FitWarning)
    for name in arguments.names or studies:
        studies[name](arguments.store)
