"""What slurm.sh does to a run on its two nodes:  slurm_cases.py DIR [CASE...]"""

import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import psutil
import study

EXAMPLES = Path(__file__).resolve().parents[1]
AWKWARD = "Ann's study #2 {100%j}"
JOBS = 'kind = "slurm"\nworkers = 2\nworkers_per_job = 2\ntimeout = 240\n'
ALLOCATION = 'kind = "slurm-allocation"\ntimeout = 60\n'
PATIENCE = 600


class Run:
    """One workflow with a store and a log of its own, started here or as an allocation of both nodes."""

    def __init__(self, folder: Path, name: str, cluster: str) -> None:
        self.folder = folder
        self.log_file = folder.parent / f"{name}.log"
        model = (folder / "model.toml").read_text()
        workflow = folder / f"{name}.toml"
        workflow.write_text(f'store = "{name}.zarr"\n{model}\n[cluster]\ninterface = "eth0"\n{cluster}')
        command = ["sdalgcp", "run", workflow]
        if cluster == ALLOCATION:
            script = EXAMPLES / "slurm" / "allocation.sbatch"
            command = ["sbatch", "--wait", "--nodes=2", "--ntasks=4", f"--output={self.log_file}", script, workflow]
        with open(self.log_file, "a") as log:
            self.process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)

    @property
    def log(self) -> str:
        return self.log_file.read_text()

    def wait_for_work(self) -> None:
        wait_until(lambda: "can reach the store" in self.log or self.process.poll() is not None)
        assert self.process.poll() is None, self.log

    def expect(self, status: int, words: str = "") -> None:
        assert self.process.wait(PATIENCE) == status, self.log
        assert words in self.log, self.log
        wait_until(lambda: not queued())
        assert not list(self.folder.glob("slurm-logs/.keys-*")), "keys are left"
        if status == 0:
            gap = study.gap(self.folder)
            assert gap < 1e-6, gap
            print(f"  {gap:.1e} SE from the single-machine answer")
            study.remove_estimates(self.folder)


def wait_until(is_done: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not is_done():
        assert time.monotonic() < deadline, "the wait was in vain"
        time.sleep(0.2)


def queued() -> list[str]:
    return subprocess.check_output(["squeue", "--noheader", "--format=%A"], text=True).split()


def kill_task(rank: int) -> None:
    """Only the rehearsal's own processes can be seen from its namespace."""
    for process in psutil.process_iter(["name", "environ"]):
        if process.info["name"] == "sdalgcp" and (process.info["environ"] or {}).get("SLURM_PROCID") == str(rank):
            print(f"  task {rank} is killed on {process.info['environ']['SLURMD_NODENAME']}")
            process.kill()
            return
    raise AssertionError(f"There is no task {rank}.")


def rejected_job(folder: Path) -> None:
    Run(folder, "rejected", JOBS + 'queue = "absent"').expect(1, "Invalid partition name")


def job_ends(folder: Path) -> None:
    run = Run(folder, "ends", JOBS)
    run.wait_for_work()
    subprocess.run(["scancel", *queued()], check=True)
    run.expect(0, "is replaced")


def both_nodes(folder: Path) -> None:
    """Each job takes a whole node."""
    run = Run(folder, "both", 'kind = "slurm"\nworkers = 2\ntimeout = 240\ndirectives = ["--exclusive"]')
    run.expect(0)
    logs = "".join(path.read_text() for path in (folder / "slurm-logs").glob("*.err"))
    assert set(re.findall(r"Start worker at: +tls://([\d.]+)", logs)) == {"192.0.2.2", "192.0.2.3"}, logs


def worker_lost(folder: Path) -> None:
    run = Run(folder, "worker", ALLOCATION)
    run.wait_for_work()
    kill_task(3)
    run.expect(0)


def driver_lost(folder: Path) -> None:
    run = Run(folder, "driver", ALLOCATION)
    run.wait_for_work()
    kill_task(1)
    run.expect(137)


def scheduler_lost(folder: Path) -> None:
    run = Run(folder, "scheduler", ALLOCATION)
    run.wait_for_work()
    kill_task(0)
    run.expect(1, "The scheduler was lost")


def all_workers_lost(folder: Path) -> None:
    run = Run(folder, "workers", ALLOCATION)
    run.wait_for_work()
    kill_task(2)
    kill_task(3)
    run.expect(1, "Every worker was lost")


CASES = {
    case.__name__: case
    for case in (rejected_job, both_nodes, job_ends, worker_lost, driver_lost, scheduler_lost, all_workers_lost)
}

if __name__ == "__main__":
    place = Path(sys.argv[1]) / AWKWARD
    study.write(place, regions=300, points=9)
    for chosen in sys.argv[2:] or CASES:
        print(chosen, flush=True)
        started = time.monotonic()
        CASES[chosen](place)
        print(f"  passed in {time.monotonic() - started:.0f} s, and no job is left", flush=True)
