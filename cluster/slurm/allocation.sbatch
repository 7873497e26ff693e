#!/bin/bash
#SBATCH --job-name=sdalgcp
#SBATCH --ntasks=18
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --requeue
#
# A whole run inside one allocation:  sbatch allocation.sbatch WORKFLOW.toml
# The workflow needs `kind = "slurm-allocation"` under [cluster], and should have [cluster.tls] on a shared network.
# One task is the scheduler, one the driver, and the rest are workers. A requeued job carries on from the store.
set -euo pipefail
srun --kill-on-bad-exit sdalgcp run "$1"
