"""Break runs of `sdalgcp run` at random moments, and check that each rerun carries on to the same answer.

The study is one map, a long series, or several diseases (`each =`, the workflow's `fit_each`). Each round tries
every fault: one round while tiles are being stored, and the next among the optimisers.

The disk fills for real if this runs as root, which can mount a small file system. Otherwise a limit on the size of
files makes the same writes fail.
"""

import argparse
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from glob import glob
from pathlib import Path

import numpy as np
import psutil
import study

FAULTS = ("worker killed", "run killed", "scheduler lost", "disk full", "ctrl-c")
# A killed worker is replaced, so that run must finish. The others may finish if the fault comes too late.
STATUSES = {
    "worker killed": {0},
    "run killed": {0, -9},
    "scheduler lost": {0, 1},
    "disk full": {1},
    "ctrl-c": {0, 130, -2},
}
# What shows that optimisers are at work. The diseases' fits are too short to leave a checkpoint.
CHECKPOINT = "checkpoints/*/zarr.json"
FIRST_FIT = "fits/*/zarr.json"
DASK = [sys.executable, "-m", "dask"]
PRIVATE = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@dataclass(frozen=True)
class Trial:
    fault: str
    status: int
    tiles_kept: int
    fits_kept: int
    resumed: bool
    gap: float


def start(folder: Path, *flags: str, largest_file: int | None = None) -> subprocess.Popen:
    def prepare() -> None:
        # A shell starts background jobs deaf to Ctrl-C.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if largest_file:
            resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))

    command = [sys.executable, "-m", "sdalgcp_dask", "run", str(folder / "workflow.toml"), *flags]
    return subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=prepare,
    )


def finished_tiles(store: Path) -> dict[Path, tuple[int, int]]:
    """A tile that is written again gets a new inode and time."""
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in store.glob("stages/*/*/[0-9]*/zarr.json")}


def finished_fits(store: Path) -> dict[str, str]:
    """A fit that is made again is written under a fresh name."""
    pointers = {path.parent.name: json.loads(path.read_text())["attributes"] for path in store.glob("fits/*/zarr.json")}
    return {name: pointer["current"] for name, pointer in pointers.items() if "current" in pointer}


def family(run: subprocess.Popen) -> list[psutil.Process]:
    found = []
    for process in psutil.process_iter():
        with suppress(OSError, psutil.Error):
            if os.getsid(process.pid) == run.pid and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


@dataclass(frozen=True)
class Moment:
    """So many seconds after the store first holds ``count`` entries that match ``pattern``."""

    pattern: str
    count: int
    pause: float


def wait_for_progress(run: subprocess.Popen, store: Path, moment: Moment) -> None:
    """Meanwhile, nothing may listen beyond loopback."""
    while run.poll() is None and len(glob(moment.pattern, root_dir=store)) < moment.count:
        time.sleep(0.02)
    for process in family(run):
        with suppress(psutil.Error):
            open_to = {each.laddr.ip for each in process.net_connections() if each.status == psutil.CONN_LISTEN}
            assert open_to <= {"127.0.0.1", "::1"}, open_to
    time.sleep(moment.pause)


@contextmanager
def outside_scheduler(folder: Path) -> Iterator[subprocess.Popen]:
    file = ["--scheduler-file", str(folder / "scheduler.json")]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    scheduler = subprocess.Popen([*DASK, "scheduler", "--port", "0", *PRIVATE, *file], **quiet)
    worker = subprocess.Popen([*DASK, "worker", "--no-nanny", "--nthreads", "1", *PRIVATE, *file], **quiet)
    try:
        yield scheduler
    finally:
        for process in (scheduler, worker):
            process.kill()
            process.wait()
        (folder / "scheduler.json").unlink(missing_ok=True)


def fill_disk(run: subprocess.Popen, disk: Path) -> None:
    # Small fits could otherwise finish before the disk is full.
    os.killpg(run.pid, signal.SIGSTOP)
    with suppress(OSError), open(disk / "ballast", "wb", buffering=0) as ballast:
        while True:
            ballast.write(bytes(2**20))
    os.killpg(run.pid, signal.SIGCONT)
    run.wait(300)
    (disk / "ballast").unlink()


def choose_moment(fault: str, tiles: int, after: str | None, rng: np.random.Generator) -> Moment:
    count = int(rng.integers(1, tiles - 2))
    pause = float(rng.exponential(0.2)) * (fault != "disk full")
    return Moment(after, 1, pause) if after else Moment("stages/*/*/[0-9]*", count, pause)


def strike(
    fault: str, folder: Path, store: Path, moment: Moment, rng: np.random.Generator, mounted: bool
) -> subprocess.Popen:
    if fault == "disk full" and not mounted:
        return start(folder, largest_file=int(rng.integers(2_000, 40_000)))
    if fault == "scheduler lost":
        with outside_scheduler(folder) as scheduler:
            run = start(folder, "--scheduler-file", str(folder / "scheduler.json"))
            wait_for_progress(run, store, moment)
            scheduler.kill()
            run.wait(300)
        return run
    run = start(folder, "--workers", "2" if fault == "worker killed" or rng.random() < 0.5 else "0")
    wait_for_progress(run, store, moment)
    with suppress(ProcessLookupError, psutil.Error):
        if fault == "disk full":
            fill_disk(run, store.parent)
        elif fault == "worker killed":
            for worker in [each for each in family(run) if "spawn_main" in " ".join(each.cmdline())][:1]:
                worker.kill()
        else:
            os.killpg(run.pid, signal.SIGKILL if fault == "run killed" else signal.SIGINT)
    return run


def trial(fault: str, folder: Path, tiles: int, seed: int, mount: bool = False, after: str | None = None) -> Trial:
    """The fault comes ``after`` such a file appears, or else among the ``tiles`` that an undisturbed run stores."""
    with ExitStack() as stack:
        disk = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder)))
        if mounted := mount and fault == "disk full":
            subprocess.run(["mount", "-t", "tmpfs", "-o", "size=500m", "tmpfs", disk], check=True)
            stack.callback(subprocess.run, ["umount", disk], check=True)
        store = use_store(folder, disk / "study.zarr")
        rng = np.random.default_rng(seed)
        run = strike(fault, folder, store, choose_moment(fault, tiles, after, rng), rng, mounted)
        log = run.communicate(timeout=300)[1]
        assert run.returncode in STATUSES[fault], log
        assert "Traceback" not in log, log
        assert not psutil.wait_procs(family(run), timeout=10)[1] or not family(run), "a process was left behind"
        before = finished_tiles(store)
        fits = finished_fits(store)
        study.remove_estimates(folder)
        again = start(folder)
        log = again.communicate(timeout=300)[1]
        assert again.returncode == 0, log
        assert before.items() <= finished_tiles(store).items(), "a finished tile was computed again"
        assert fits.items() <= finished_fits(store).items(), "a finished fit was made again"
        gap = study.gap(folder)
        assert gap < 1e-6, gap
        return Trial(fault, run.returncode, len(before), len(fits), "resuming" in log, gap)


def use_store(folder: Path, store: Path) -> Path:
    (folder / "workflow.toml").write_text(f"store = '{store}'\n" + (folder / "model.toml").read_text())
    return store


def undisturbed(folder: Path) -> int:
    store = use_store(folder, folder / "whole.zarr")
    run = start(folder)
    log = run.communicate()[1]
    assert run.returncode == 0, log
    return len(finished_tiles(store))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--study", choices=study.WRITERS, default="map")
    parser.add_argument("--regions", type=int)
    given = parser.parse_args()
    count = given.trials
    size = {"regions": given.regions} if given.regions else {}
    late = FIRST_FIT if given.study == "each" else CHECKPOINT
    trials = []
    with tempfile.TemporaryDirectory() as scratch:
        study.WRITERS[given.study](Path(scratch), **size)
        total = undisturbed(Path(scratch))
        for number in range(count):
            turn, fault = divmod(number, len(FAULTS))
            after = late if turn % 2 else None
            trials.append(trial(FAULTS[fault], Path(scratch), total, number, os.geteuid() == 0, after))
            print(trials[-1], flush=True)
    stopped = sum(each.status != 0 for each in trials)
    resumed = sum(each.resumed for each in trials)
    print(f"{count} trials: {stopped} runs stopped, {resumed} reruns resumed the optimiser")
    print(f"Largest difference {max(each.gap for each in trials):.1e} SE; no finished tile was computed again")
