"""Ten folds beside the fit that they validate. Alone, it takes a number of regions: England's first so many."""

import argparse
import tempfile
from pathlib import Path

import geopandas as gpd
from england import FORMULA, REGIONS, fit
from measure import data, measure, report

import sdalgcp_dask as sda


def folds(store: Path) -> tuple[float, float]:
    scores = sda.open_fit(store).cross_validate(10)
    return scores["log_score"].mean().item(), scores["covered"].mean().item()


def ten_folds(folder: Path, size: int | None = None) -> None:
    regions = data(REGIONS)
    if size is not None:
        gpd.read_parquet(regions).sort_values("LSOA11CD")[:size].to_parquet(regions := folder / "part.parquet")
    base = measure(fit, store := folder / "validated.zarr", FORMULA, "default", regions)
    first = measure(folds, store)
    log_score, covered = first.result
    report(
        f"Ten folds of {'England' if size is None else f'{size:,} regions'}",
        f"{first}: {first.seconds / base.seconds:.1f} times the fit; log score {log_score:.3f}, {covered:.1%} covered",
        "5 times",
    )
    report("The same folds again", measure(folds, store))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", type=int, nargs="?")
    with tempfile.TemporaryDirectory() as scratch:
        ten_folds(Path(scratch), parser.parse_args().size)
