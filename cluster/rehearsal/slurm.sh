#!/usr/bin/env bash
# Runs a workflow through a one-node Slurm, both ways. Needs root, slurm-wlm, munge, iproute2 and the `slurm` extra.
# The daemons live in namespaces of their own, so they are unreachable from outside and end with this script.
set -euo pipefail
here="$(cd "$(dirname "$0")" && pwd)"
if [ "$$" != 1 ]; then
    exec unshare --net --pid --fork --kill-child --mount-proc "$0"
fi
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"
ip link set lo up
# Slurm resolves no name on a host that has only loopback.
ip link add near type veth peer name far
ip address add 192.0.2.1/24 dev near
ip link set near up
ip link set far up

mkdir -m 755 munge state spool
chmod 755 .
mungekey --create --keyfile munge/key
munged --force --key-file munge/key --socket "$work/munge/socket" --pid-file munge/pid --log-file munge/log --seed-file munge/seed
export SLURM_CONF="$work/slurm.conf"
cat > slurm.conf <<END
ClusterName=rehearsal
SlurmctldHost=$(hostname -s)(192.0.2.1)
SlurmUser=root
AuthInfo=socket=$work/munge/socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName=$(hostname -s) NodeAddr=192.0.2.1 CPUs=8 RealMemory=20000
PartitionName=all Nodes=ALL Default=YES State=UP
END
slurmctld
slurmd
python "$here/study.py" write .
"$here/../hosts/make_certificates.sh" certificates

echo "== Workers as jobs"
{ echo 'store = "jobs.zarr"'; cat model.toml; sed 's/^workers = .*/workers = 2/; s/^workers_per_job = .*/workers_per_job = 1/' "$here/../slurm/workers.toml"; echo 'interface = "near"'; echo 'timeout = 120'; } > jobs.toml
sdalgcp run jobs.toml
python "$here/study.py" compare .

echo "== A whole run in one allocation"
{ echo 'store = "allocation.zarr"'; cat model.toml; sed 's/^address = .*/kind = "slurm-allocation"\ninterface = "near"/' "$here/../hosts/client.toml"; } > allocation.toml
sbatch --wait --ntasks=4 --time=5 --output=allocation.log "$here/../slurm/allocation.sbatch" allocation.toml || { cat allocation.log; exit 1; }
cat allocation.log
python "$here/study.py" compare .
[ -z "$(squeue --noheader --states=pending,running)" ] && echo "No job is left"
