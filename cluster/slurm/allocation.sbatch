#!/bin/bash
#SBATCH --job-name=sdalgcp
#SBATCH --ntasks=18
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --requeue
#
# A whole run inside one allocation:  sbatch allocation.sbatch WORKFLOW.toml
# The workflow needs `kind = "slurm-allocation"` under [cluster]. The run makes its own TLS keys.
# One task is the scheduler, one the driver, and the rest are workers. A requeued job carries on from the store.
set -euo pipefail

# srun's status is the worst of any task's. Only the driver's counts, so it is passed on in a file that all nodes see.
status="$(mktemp "$PWD/.sdalgcp-status.XXXXXX")"
trap 'rm -f "$status"' EXIT
task='sdalgcp run "$1"; code=$?; if [ "$SLURM_PROCID" = 1 ]; then echo "$code" > "$2"; fi'

# The two options override a site's defaults, under which one lost worker would end the run.
srun --kill-on-bad-exit=0 --wait=0 bash -c "$task" task "$1" "$status" &
step=$!
while [ ! -s "$status" ] && kill -0 "$step" 2> /dev/null; do
    sleep 1
done

# A driver that was killed has not stopped the other tasks. They end with the job.
timeout 10 tail --pid="$step" -f /dev/null || true
code="$(cat "$status")"
exit "${code:-1}"
