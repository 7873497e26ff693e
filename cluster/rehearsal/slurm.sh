#!/usr/bin/env bash
# slurm.sh [CASE...]: runs a workflow through a two-node Slurm, both ways, and breaks it. The cases are in slurm_cases.py.
# Needs root, slurm-wlm, munge, iproute2 and the `slurm` extra. The controller and each node live in namespaces of
# their own, so they are unreachable from outside and end with this script.
set -euo pipefail
here="$(cd "$(dirname "$0")" && pwd)"
if [ "$$" != 1 ]; then
    exec unshare --net --uts --pid --fork --kill-child --mount-proc "$0" "$@"
fi
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"
mount -t tmpfs tmpfs /run
hostname login
printf '127.0.0.1 localhost\n192.0.2.1 login\n192.0.2.2 node2\n192.0.2.3 node3\n' > hosts
mount --bind hosts /etc/hosts
ip link set lo up
# A workflow names one interface for all hosts.
ip link add eth0 type bridge
ip address add 192.0.2.1/24 dev eth0
ip link set eth0 up
for host in 2 3; do
    ip netns add "node$host"
    ip link add "port$host" type veth peer name eth0 netns "node$host"
    ip link set "port$host" master eth0 up
    ip -n "node$host" address add "192.0.2.$host/24" dev eth0
    ip -n "node$host" link set eth0 up
    ip -n "node$host" link set lo up
done

mkdir -m 755 munge state node2 node3
chmod 755 .
mungekey --create --keyfile munge/key
munged --force --key-file munge/key --socket "$work/munge/socket" --pid-file munge/pid --log-file munge/log --seed-file munge/seed
export SLURM_CONF="$work/slurm.conf"
cat > slurm.conf <<END
ClusterName=rehearsal
SlurmctldHost=login
SlurmUser=root
AuthInfo=socket=$work/munge/socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/%n
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/%n.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
KillOnBadExit=1
NodeName=node[2-3] CPUs=2 RealMemory=10000
PartitionName=all Nodes=ALL Default=YES State=UP
END
slurmctld
for node in node2 node3; do
    # Unlike `ip netns exec`, this keeps /sys, where slurmd looks for the version of control groups.
    nsenter --net="/run/netns/$node" unshare --uts sh -c "hostname $node && slurmd" || { cat "$node.log"; exit 1; }
done
timeout 60 bash -c 'until [ "$(sinfo --noheader --states=idle --format=%D)" = 2 ]; do sleep 1; done'
python "$here/slurm_cases.py" "$work" "$@"
