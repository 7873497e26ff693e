"""Running one step in a fresh process, with its time and the peak memory of all its processes."""

import multiprocessing
import os
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

import sdalgcp_dask as sda

WORKFLOWS = Path(__file__).parents[1]
PUBLISHED = {"nugget": False, "persistent": False, "priors": False, "tilt_spatial": False}
ROUNDS = int(os.environ.get("SDALGCP_ROUNDS", "5"))  # for a ratio that lies within the noise of its target


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float
    result: Any

    def __str__(self) -> str:
        return f"{self.seconds:,.1f} s, {self.gigabytes:.2f} GB"


def data(path: str) -> Path:
    return Path(os.environ["SDALGCP_DATA"], path)


def published_fit(*args: Any, **options: Any) -> sda.Fit:
    """The published model, with any options added to it. It times the machinery, whatever the default model is."""
    return sda.fit(*args, **PUBLISHED | options)


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - started, result


def _step(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    warnings.simplefilter("ignore", sda.FitWarning)
    warnings.filterwarnings("error", ".*large graph.*")
    import dask.array  # noqa: F401

    import sdalgcp_dask.cli.commands  # noqa: F401

    return timed(function, *args)


def measure(function: Callable[..., Any], *args: Any) -> Measured:
    """Imports are not timed. Memory is the sum of resident sizes, sampled ten times a second."""
    peak = 0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        future = pool.submit(_step, function, *args)
        while not wait([future], 0.1).done:
            with suppress(psutil.Error):
                peak = max(peak, sum(child.memory_info().rss for child in psutil.Process().children(recursive=True)))
    seconds, result = future.result()
    return Measured(seconds, peak / 1e9, result)


def spread(values: Sequence[float], digits: int = 2) -> str:
    """The median and the range."""
    return f"{statistics.median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def report(what: str, found: object, target: str = "") -> None:
    print(f"| {what} | {found} | {target} |", flush=True)
