"""Forecasts of dengue and influenza. Each model is chosen before its test period, which is then scored once.

The data are read from SDALGCP_DATA. Fits and origins stay in --store, so a stopped run carries on.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from published import data, header, row

import sdalgcp_dask as sda
from sdalgcp_dask.analysis.forecasts.scores import naive_quantiles, weighted_interval_score

NEGATIVE_BINOMIAL = {"family": "negative_binomial"}
NO_FIELD = NEGATIVE_BINOMIAL | {"spatial": False}


@dataclass(frozen=True)
class Model:
    terms: str
    options: dict = field(default_factory=dict)

    def fit(self, exposure: str, regions: str, table: pd.DataFrame, time: object, store: Path) -> sda.Fit:
        formula = f"cases ~ {self.terms} + offset(log({exposure}))"
        name = sha256(f"{self} {len(table)}".encode()).hexdigest()[:12]
        shared = {"id": "id", "time": time, "store": store, "name": name, "control": sda.Control(threads=1)}
        return sda.fit(formula, data(f"{regions}/regions.parquet"), table, **shared, **self.options)


Models = dict[str, Model]


def waves(time: str, period: float, *turns: int) -> str:
    return " + ".join(f"{wave}({2 * np.pi * turn / period:.8f} * {time})" for turn in turns for wave in ("sin", "cos"))


def mean(values: xr.DataArray, digits: int = 3) -> str:
    return f"{values.mean().item():,.{digits}f}"


def covered(scores: xr.Dataset) -> xr.DataArray:
    """By the 90% interval."""
    low, high = (scores["count_quantile"].sel(quantile=level, drop=True) for level in (0.05, 0.95))
    return ((low <= scores["observed"]) & (scores["observed"] <= high)).where(scores["observed"].notnull())


TREND = "I(date / 3652)"
BY_STATE = f"C(state) * ({waves('date', 365.25, 1)}) + {waves('date', 365.25, 2)}"
TWO_BY_STATE = f"C(state) * ({waves('date', 365.25, 1, 2)})"
SPRINT_MODELS = {
    "trend": Model(f"{TREND} + {BY_STATE}"),
    "no trend": Model(BY_STATE),
    "trend by state": Model(f"C(state) * {TREND} + {BY_STATE}"),
    "trend by latitude": Model(f"{TREND} + {TREND}:latitude + {BY_STATE}"),
    "trend, two waves by state": Model(f"{TREND} + {TWO_BY_STATE}"),
    "trend by latitude, two waves by state": Model(f"{TREND} + {TREND}:latitude + {TWO_BY_STATE}"),
    "the same, with an effect of each season": Model(f"{TREND} + {TREND}:latitude + {TWO_BY_STATE} + (1 | season)"),
}


def sprint(models: Models, store: Path, is_test: bool) -> Iterator[float]:
    """Train to week 25, and forecast from week 41 to week 40 of the next year. The contest leaves out ES.

    A model whose 90% intervals cover less than 85% is chosen only if all do.
    """
    table = pd.read_parquet(data("dengue_sprint/cases.parquet"))
    people = pd.read_csv(data("dengue_sprint/population.csv"))
    table = table.assign(year=np.minimum(table["epiweek"] // 100, 2024), state=table["id"]).merge(people)
    bounds = gpd.read_parquet(data("dengue_sprint/regions.parquet")).set_index("id").bounds
    table["latitude"] = table["id"].map((bounds["miny"] + bounds["maxy"]) / 20 + 1.2)
    table["season"] = (table["epiweek"] - 41) // 100
    table = table if is_test else table[table["epiweek"] <= 202225]
    years = range(2022, 2025) if is_test else range(2016, 2022)
    weeks = table.groupby("date")["epiweek"].first()
    origins = [weeks.index[weeks == 100 * year + 25][0] for year in years]
    header("Dengue sprint", *map(str, years), "weighted interval score", "90% coverage")
    for label, model in models.items():
        fit = model.fit("population", "dengue_sprint", table, "date", store)
        scores = fit.backtest(origins, 68, refit=is_test).drop_sel(region="ES")
        week = scores["time"].copy(data=weeks.reindex(scores["time"].to_numpy().ravel()).to_numpy().reshape(-1, 68))
        scores = scores.where((week - 100 * scores["origin"].dt.year).isin([*range(41, 54), *range(101, 141)]))
        row(label, *(mean(each, 0) for each in scores["wis"]), mean(scores["wis"], 0), mean(covered(scores)))
        yield scores["wis"].mean().item() + 1e6 * (covered(scores).mean().item() < 0.85)


SEASON = waves("t", 52, 1, 2)
OWN, NEAR = "lag(cases, {})", "lag(nearby(cases), {})"
PRESSURE = f"log(0.02 + {OWN.format(1)} + 0.3 * {OWN.format(2)} + 0.7 * {NEAR.format(1)})"
SEPARATE = " + ".join(f"log1p({OWN.format(lag)}) + log(0.02 + {NEAR.format(lag)})" for lag in (1, 2, 3))
COMMON = f"{SEASON} + log(pop_2001)"
INFLUENZA_MODELS = {
    "three weeks' counts": Model(f"{COMMON} + {SEPARATE} + (1 | id)", NO_FIELD),
    "their sum": Model(f"{COMMON} + {PRESSURE} + (1 | id)", NO_FIELD),
    "both": Model(f"{COMMON} + {PRESSURE} + {SEPARATE} + (1 | id)", NO_FIELD),
    "both, with a curve": Model(f"{COMMON} + ns({PRESSURE}, knots=[-1, 1]) + {SEPARATE} + (1 | id)", NO_FIELD),
    "both, with a trend": Model(f"{COMMON} + I(t / 100) + {PRESSURE} + {SEPARATE} + (1 | id)", NO_FIELD),
    "both, with a curve and its season": Model(
        f"{COMMON} + ns({PRESSURE}, knots=[-1, 1]) + {SEPARATE} + ({waves('t', 52, 1)}):{PRESSURE} + (1 | id)", NO_FIELD
    ),
    "both, with a curve and a field": Model(
        f"{COMMON} + ns({PRESSURE}, knots=[-1, 1]) + {SEPARATE}", NEGATIVE_BINOMIAL
    ),
}


def influenza(models: Models, store: Path, is_test: bool) -> Iterator[float]:
    """One week ahead. The test is of weeks 313 to 416, and the choice of weeks 209 to 312."""
    table = pd.read_csv(data("flu_bybw/cases.csv"), dtype={"id": str})
    table["t"] = (table["year"] - 2001) * 52 + table["week"]
    last = 416 if is_test else 312
    header("Influenza", "log score, as a loss", "ranked probability score")
    for label, model in models.items():
        fit = model.fit("pop_2001", "flu_bybw", table[table["t"] <= last], "t", store)
        # A field forgets, and costs much more.
        window = None if model.options is NO_FIELD else 104
        scores = fit.backtest(range(last - 104, last), window=window, refit=False)
        row(label, mean(-scores["log_score"], 4), mean(scores["rps"], 4))
        yield scores["rps"].mean().item()


MONTHS = f"C(region_name) * ({waves('month', 12, 1, 2)})"
CLIMATE = "lag(tmin, 3) + lag(pdsi, 3)"
COUNTS = " + ".join(f"log1p({OWN.format(lag)}) + log1p({NEAR.format(lag)})" for lag in (1, 2, 3))
IMMUNITY = "lags(sqrt(cases / pop), 2, 4) + lags(sqrt(cases / pop), 5, 24, lag_df=2)"
BRAZIL_MODELS = {
    "past counts": Model(f"{MONTHS} + {CLIMATE} + log(pop) + {COUNTS} + (1 | id)", NO_FIELD),
    "past counts and a field": Model(f"{MONTHS} + {CLIMATE} + log(pop) + {COUNTS}", NEGATIVE_BINOMIAL),
    "a field": Model(f"{MONTHS} + {CLIMATE}"),
    "a field and immunity": Model(f"{MONTHS} + {CLIMATE} + {IMMUNITY}"),
}
OUTBREAK = sda.EndemicThreshold(at_least=5)


def brazil(models: Models, store: Path, is_test: bool) -> Iterator[float]:
    """One to three months ahead, at 12 origins. Climate is lagged by three months, so each forecast could know it."""
    table = pd.read_parquet(data("dengue/cases.parquet")).fillna({"pdsi": 0})
    table["date"] = pd.to_datetime(table[["year", "month"]].assign(day=1))
    table = table[table["date"].between("2008", "2019-12" if is_test else "2018-10")]
    origins = pd.date_range("2018-10" if is_test else "2013-12", periods=12, freq="MS" if is_test else "5MS")
    scored = ("error", "last year's", "last month's", "interval score", "last year's", "last month's")
    header("Brazil", "step", *scored, "90% coverage", "mean over observed", "Brier", "worst gap of probabilities")
    for label, model in models.items():
        fit = model.fit("pop", "dengue", table, "date", store)
        scores = fit.backtest(origins, 3, window=60, refit=False, count_thresholds=OUTBREAK)
        sda.plot_calibration(scores).savefig(store.with_name(f"{label}, {'test' if is_test else 'choice'}.png"))
        counts = table.pivot(index="id", columns="date", values="cases").loc[scores["region"]].astype(float)
        for step in (1, 2, 3):
            own = scores.sel(step=step)
            error, score = last_month(counts, own, step)
            errors = mean(own["absolute_error"], 1), mean(own["baseline_error"], 1), f"{error:.1f}"
            intervals = mean(own["wis"], 1), mean(own["baseline_wis"], 1), f"{score:.1f}"
            ratio = mean(own["fitted"].sum() / own["observed"].sum(), 2)
            row(label, step, *errors, *intervals, mean(covered(own)), ratio, mean(own["brier"], 4), worst_gap(own))
        yield scores["wis"].mean().item()


def last_month(counts: pd.DataFrame, scores: xr.Dataset, step: int) -> tuple[float, float]:
    """The error and the weighted interval score of repeating the count at the origin."""
    levels, observed, steps = scores["quantile"].to_numpy(), scores["observed"].to_numpy(), np.arange(counts.shape[1])
    places = counts.columns.get_indexer(scores["origin"].to_numpy())
    naive = np.array([naive_quantiles(counts.to_numpy()[:, : at + 1], steps, at, at + step, levels) for at in places])
    return np.nanmean(abs(observed - naive[..., 4])), np.nanmean(weighted_interval_score(observed, naive, levels))


def worst_gap(scores: xr.Dataset) -> str:
    """Between the mean probability and the share of outbreaks, over the fifths of probability."""
    table = scores[["outbreak_probability", "outbreak_threshold", "observed"]].to_dataframe().dropna()
    table["gap"] = table["outbreak_probability"] - (table["observed"] > table["outbreak_threshold"])
    gaps = table.groupby(np.minimum(table["outbreak_probability"] // 0.2, 4))["gap"].mean()
    return f"{100 * gaps[gaps.abs().idxmax()]:+.1f} points"


def update(store: Path) -> None:
    """Processor seconds to fit to July 2018 and forecast three months, from nothing and from the fit to June."""
    table = pd.read_parquet(data("dengue/cases.parquet")).query("year > 2000")
    month = 12 * (table["year"] - 2018) + table["month"]
    options = {"id": "id", "time": ["year", "month"], "control": sda.Control(threads=1), "overwrite": True}
    fit = partial(sda.fit, "cases ~ tmin + C(month) + offset(log(pop))", data("dengue/regions.parquet"), **options)
    header("Dengue", "fit", "forecast", "largest gap of estimates, in standard errors", "of medians")
    with TemporaryDirectory() as folder:
        fit(table[month <= 6], store=store)
        results = []
        for label, own in {"from nothing": Path(folder, "new.zarr"), "updated": store}.items():
            started = process_time()
            fitted = fit(table[month <= 7], store=own)
            between = process_time()
            results.append((fitted.params, fitted.forecast(table[month.between(8, 10)])["count_median"]))
            (params, medians), (first, first_medians) = results[-1], results[0]
            gap = (abs(params["estimate"] - first["estimate"]) / first["se"]).max()
            seconds = f"{between - started:.0f}", f"{process_time() - between:.0f}"
            row(label, *seconds, f"{gap:.3f}", f"{(abs(medians - first_medians).sum() / medians.sum()).item():.2%}")


if __name__ == "__main__":
    studies = {
        "sprint": (sprint, SPRINT_MODELS),
        "influenza": (influenza, INFLUENZA_MODELS),
        "brazil": (brazil, BRAZIL_MODELS),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=[*studies, "update"])
    parser.add_argument("--test", action="store_true", help="then score the chosen model on the test period")
    parser.add_argument("--store", type=Path, default=Path("forecasts.zarr"))
    arguments = parser.parse_args()
    warnings.simplefilter("once", sda.FitWarning)
    if arguments.name == "update":
        update(arguments.store)
    else:
        study, models = studies[arguments.name]
        chosen = min(zip(study(models, arguments.store, False), models, strict=True))[1]
        if arguments.test:
            list(study({chosen: models[chosen]}, arguments.store, True))
