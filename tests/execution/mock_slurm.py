"""sbatch, squeue and scancel, as far as a run uses them:  mock_slurm.py STATE COMMAND [ARGUMENT...]

A job is a session of local processes, and its number is their leader's. STATE holds the script of each that is queued.
"""

import os
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path


def sbatch(state, file):
    script = Path(file).read_text()
    words = iter(shlex.split(" ".join(line[8:] for line in script.splitlines() if line.startswith("#SBATCH "))))
    options = {}
    for word in words:
        if not word.startswith("-"):
            sys.exit(f"sbatch: error: Invalid directive found in batch script: {word}")
        name, _, value = word.partition("=")
        options[name] = value if word.startswith("--") else next(words)
    if options.get("-p", "all") != "all":
        sys.exit("sbatch: error: Batch job submission failed: Invalid partition name specified")
    log = options.get("--error") or options["-e"]
    start = 'read -r log; bash -c "$1" 2> "$log"; rm "$2/$$"'
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    job = subprocess.Popen(
        ["bash", "-c", start, "job", script, state], stdin=subprocess.PIPE, text=True, start_new_session=True, **quiet
    )
    (state / str(job.pid)).write_text(script)
    print("%".join(part.replace("%j", str(job.pid)) for part in log.split("%%")), file=job.stdin, flush=True)
    print(f"Submitted batch job {job.pid}")


def squeue(state, *_):
    print(*(job.name for job in state.iterdir()), sep="\n")


def scancel(state, *numbers):
    for number in numbers:
        with suppress(FileNotFoundError, ProcessLookupError):
            (state / number).unlink()
            os.killpg(int(number), signal.SIGKILL)


if __name__ == "__main__":
    {"sbatch": sbatch, "squeue": squeue, "scancel": scancel}[sys.argv[2]](Path(sys.argv[1]), *sys.argv[3:])
