"""How a fit's time divides between tasks, the driver's threads and serial work, and what that lets a cluster gain."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import sdalgcp_dask as sda
from sdalgcp_dask.execution.executors import active_client
from sdalgcp_dask.machine import available_threads


@dataclass(frozen=True)
class Shares:
    """Of the time on ``cores`` cores."""

    tasks: float
    threaded: float
    serial: float
    cores: int

    def speed_up(self, workers: int, driver_cores: int) -> float:
        return 1 / (self.cores * (self.tasks / workers + self.threaded / driver_cores) + self.serial)

    def __str__(self) -> str:
        gains = ", ".join(f"{self.speed_up(*size):.1f}" for size in ((8, self.cores), (64, self.cores), (64, 8)))
        return (
            f"tasks {self.tasks:.0%}, the driver's threads {self.threaded:.0%}, serial {self.serial:.0%}; "
            f"projected gain on 8 workers, on 64, and on 64 with a driver of 8 cores: {gains}"
        )


def split_time(fit: Callable[..., sda.Fit], *args: Any, **options: Any) -> tuple[sda.Fit, Shares]:
    """The driver's time is serial or uses every core, in the mixture that explains its processor time."""
    cores = available_threads()
    started = time.perf_counter()
    used = time.process_time()
    found = fit(*args, **options)
    wall = time.perf_counter() - started
    processor = time.process_time() - used
    tasks = sum(found.provenance["seconds"][stage] for stage in ("points", "pairs"))
    processor -= cores * tasks if active_client() is None else 0
    threaded = float(np.clip((processor - (wall - tasks)) / max(cores - 1, 1), 0, wall - tasks))
    return found, Shares(tasks / wall, threaded / wall, 1 - (tasks + threaded) / wall, cores)
