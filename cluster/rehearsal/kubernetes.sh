#!/usr/bin/env bash
# Runs kubernetes/job.yaml under the Dask operator on a Kubernetes of one node, and breaks it. Everything lives in
# namespaces of its own, so it is unreachable from outside and ends with this script. Needs root, and on the PATH:
#   from conda-forge  etcd kubernetes-server kubernetes-client coredns
#   from Debian       containerd runc containernetworking-plugins iptables iproute2 openssl gcc
# OPERATOR names a virtual environment that holds dask-kubernetes.
set -euo pipefail
here="$(cd "$(dirname "$0")" && pwd)"
if [ "$$" != 1 ]; then
    work="$(mktemp -d)"
    trap 'rm -rf "$work"' EXIT
    unshare --net --uts --ipc --pid --fork --kill-child --mount-proc "$0" "$work"
    exit
fi
work="$1"
cd "$work"
trap 'tail -n 12 ./*.log; kubectl get pods; kubectl logs --prefix --tail 20 -l dask.org/cluster-name' ERR
start() { "$@" > "$(basename "$1").log" 2>&1 & }
await() { timeout 180 bash -c "until $1; do sleep 1; done" > /dev/null 2>&1; }

# The kubelet would change the kernel's settings and control groups, which no namespace covers.
for folder in /run /var/lib /var/log; do mount -t tmpfs tmpfs $folder; done
for group in $(findmnt --noheadings --list --types cgroup,cgroup2 --output TARGET); do mount -o remount,bind,ro "$group"; done
for folder in /proc/sys/vm /proc/sys/kernel; do mount --bind -o ro $folder $folder; done
for wanted in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
    kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
    echo "${wanted#*=}" > "/run/$(basename "$wanted")"
    mount --bind "/run/$(basename "$wanted")" "/proc/sys/${wanted%=*}"
done
hostname node
ip link set lo up
ip link add switch type bridge
ip address add 192.0.2.1/24 dev switch
ip link set switch up
ip route add default dev switch
unset "${!AWS_@}" http_proxy https_proxy HTTP_PROXY HTTPS_PROXY
export AWS_EC2_METADATA_DISABLED=true KUBECONFIG="$work/admin.conf" KUBECACHEDIR="$work/cache"

# No registry is needed: the image holds the compiled kernels, and this machine's Python is mounted in each container.
export NUMBA_CACHE_DIR="${NUMBA_CACHE_DIR:-$work/numba}"
mkdir study
PYTHONPATH="$here:${PYTHONPATH:-}" python -c "import pathlib, study; study.write(pathlib.Path('study'), 2000, 25)"
{ echo 'store = "study.zarr"'; cat study/model.toml; } > study/workflow.toml
mkdir -p layer/etc net.d
mkdir -m 1777 layer/tmp
cp -r "$NUMBA_CACHE_DIR" layer/numba
chown -R 1000 layer/numba
ln -s usr/bin usr/lib usr/lib64 layer
echo 'analyst:x:1000:1000::/tmp:/bin/sh' > layer/etc/passwd
echo 'int pause(void); int main(void) { pause(); }' | gcc -static -x c -o layer/pause -
tar -C layer -cf layer.tar .
package="$(python -c 'import sdalgcp_dask; print(sdalgcp_dask.__path__[0])')"
cat > config.json <<END
{"architecture": "$(dpkg --print-architecture)", "os": "linux",
 "config": {"User": "1000", "Cmd": ["/pause"], "Env": ["PATH=$(dirname "$(command -v python)"):/usr/bin",
   "PYTHONPATH=$(dirname "$package")", "NUMBA_CACHE_DIR=/numba", "PROJ_NETWORK=OFF", "AWS_EC2_METADATA_DISABLED=true"]},
 "rootfs": {"type": "layers", "diff_ids": ["sha256:$(sha256sum layer.tar | cut -d' ' -f1)"]}}
END
image="docker.io/library/$(sed -n 's/.*&image //p' "$here/../kubernetes/job.yaml")"
echo "[{\"Config\": \"config.json\", \"RepoTags\": [\"$image\"], \"Layers\": [\"layer.tar\"]}]" > manifest.json
printf '#!/bin/sh\nexec runc --rootless=true "$@"\n' > runc-without-groups
chmod +x runc-without-groups
cat > containerd.toml <<END
version = 2
root = "$work/containerd"
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "$image"
disable_cgroup = true
disable_apparmor = true
restrict_oom_score_adj = true
cni = {bin_dir = "/usr/lib/cni", conf_dir = "$work/net.d"}
[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
runtime_type = "io.containerd.runc.v2"
base_runtime_spec = "$work/spec.json"
options = {BinaryName = "$work/runc-without-groups"}
END
cat > net.d/pods.conf <<END
{"cniVersion": "0.4.0", "name": "pods", "type": "bridge", "bridge": "switch", "isDefaultGateway": true, "hairpinMode": true,
 "ipam": {"type": "host-local", "subnet": "192.0.2.0/24"}}
END
python - "$package" > spec.json <<'END'
import json, sys
mounts = [{"destination": "/proc", "type": "proc", "source": "proc"},
          {"destination": "/dev", "type": "tmpfs", "source": "tmpfs", "options": ["mode=755"]},
          {"destination": "/sys", "type": "sysfs", "source": "sysfs", "options": ["ro"]}]
for folder in sorted({"/usr", sys.base_prefix, sys.prefix, sys.argv[1]}):
    mounts.append({"destination": folder, "type": "bind", "source": folder, "options": ["rbind", "ro"]})
linux = {"namespaces": [{"type": kind} for kind in ("pid", "ipc", "uts", "mount", "network")]}
print(json.dumps({"ociVersion": "1.0.2", "root": {"path": "rootfs"}, "process": {"cwd": "/"}, "mounts": mounts, "linux": linux}))
END
start containerd --config containerd.toml
await 'test -S /run/containerd/containerd.sock'
tar -c manifest.json config.json layer.tar | ctr --namespace k8s.io images import - > /dev/null

openssl genrsa -out accounts.key 2048 2> /dev/null
printf 'admin-token,admin,admin,system:masters\noperator-token,operator,operator\n' > tokens.csv
for user in admin operator; do
    cat > $user.conf <<END
---
{apiVersion: v1, kind: Config, current-context: it, contexts: [{name: it, context: {cluster: it, user: it}}],
 clusters: [{name: it, cluster: {server: "https://192.0.2.1:6443", certificate-authority: $work/apiserver.crt}}],
 users: [{name: it, user: {token: $user-token}}]}
END
done
start etcd --data-dir /run/etcd
start kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address 192.0.2.1 --cert-dir "$work" \
    --service-cluster-ip-range 198.51.100.0/24 --token-auth-file tokens.csv --authorization-mode RBAC \
    --service-account-issuer rehearsal --service-account-key-file accounts.key \
    --service-account-signing-key-file accounts.key --kubelet-preferred-address-types InternalIP
await 'kubectl get --raw /readyz'
start kube-controller-manager --kubeconfig admin.conf --leader-elect=false --root-ca-file apiserver.crt \
    --flex-volume-plugin-dir /run/plugins
start kube-scheduler --kubeconfig admin.conf --leader-elect=false
start kube-proxy --kubeconfig admin.conf --conntrack-max-per-core 0 --oom-score-adj 0
cat > kubelet.yaml <<END
---
{apiVersion: kubelet.config.k8s.io/v1beta1, kind: KubeletConfiguration, cgroupsPerQOS: false, enforceNodeAllocatable: [],
 failSwapOn: false, oomScoreAdj: 0, evictionHard: {nodefs.available: 0%}, imageGCHighThresholdPercent: 100,
 volumePluginDir: /run/plugins, clusterDNS: [192.0.2.1], clusterDomain: cluster.local, resolvConf: "",
 authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}, authorization: {mode: AlwaysAllow}}
END
start kubelet --config kubelet.yaml --kubeconfig admin.conf --root-dir "$work/kubelet" --node-ip 192.0.2.1
printf 'cluster.local {\n kubernetes {\n kubeconfig admin.conf it\n }\n}\n' > Corefile
start coredns

# The operator has only the rights that its chart gives it.
chart="$(echo "$OPERATOR"/lib/*/site-packages/dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator)"
kubectl create -f "$chart/crds" > definitions.log 2>&1
sed '/^{{/d; s/{{.*/operator/' "$chart/templates/clusterrole.yaml" | kubectl create -f - > /dev/null
kubectl create clusterrolebinding operator --clusterrole operator --user operator > /dev/null
KUBECONFIG="$work/operator.conf" start "$OPERATOR/bin/kopf" run -m dask_kubernetes.operator.controller --all-namespaces
kubectl create -f - > /dev/null <<END
---
{apiVersion: v1, kind: PersistentVolume, metadata: {name: study},
 spec: {capacity: {storage: 1Gi}, accessModes: [ReadWriteMany], local: {path: $work/study},
  nodeAffinity: {required: {nodeSelectorTerms: [{matchExpressions: [{key: kubernetes.io/hostname, operator: Exists}]}]}}}}
END
kubectl create -f - > /dev/null <<END
---
{apiVersion: v1, kind: PersistentVolumeClaim, metadata: {name: sdalgcp-study},
 spec: {accessModes: [ReadWriteMany], resources: {requests: {storage: 1Gi}}}}
END
await 'kubectl wait --for condition=Ready node/node && kubectl get serviceaccount default'

"$here/../hosts/make_certificates.sh" keys
kubectl create secret generic sdalgcp-tls --from-file keys > /dev/null

# run_until TEXT: applies the job, cut down to fit one small machine, and waits for that text in the driver's log.
run_until() {
    kubectl delete daskjob sdalgcp --ignore-not-found > /dev/null
    await '! kubectl get pods | grep sdalgcp'
    sed 's/replicas: 8/replicas: 2/; s/cpu: "[0-9]*"/cpu: 100m/' "$here/../kubernetes/job.yaml" | kubectl apply -f - > /dev/null
    await "grep -q '$1' <(kubectl logs --follow sdalgcp-runner)"
}
remove() { kubectl delete "$(kubectl get pods -l "dask.org/component=$1" -o name | sed -n 1p)" "${@:2}" > /dev/null; }
ends_as() {
    kubectl wait daskjob/sdalgcp --for "jsonpath={.status.jobStatus}=$1" --timeout 180s > /dev/null
    await '! kubectl get pods | grep -e worker -e scheduler'
    echo "$1, and the workers are gone: $(kubectl logs --tail 1 sdalgcp-runner)"
}

echo "A worker is deleted"
run_until polygons:
remove worker --now
ends_as Successful
python "$here/study.py" compare study

echo "The scheduler is deleted"
rm -r study/study.zarr
run_until polygons:
remove scheduler --now
ends_as Failed

echo "The driver is deleted"
run_until points:
kubectl logs --follow sdalgcp-runner > driver.log &
remove job-runner
sleep 5
echo "$(kubectl get daskjob sdalgcp -o 'jsonpath={.status.jobStatus}'): $(tail -n 1 driver.log)"

echo "A client has no keys"
scheduler="$(kubectl get service sdalgcp-scheduler -o 'jsonpath={.spec.clusterIP}')"
python - "$scheduler" <<'END'
import contextlib, sys, urllib.error, urllib.request
from distributed import Client, Security

host = sys.argv[1]
urllib.request.urlopen(f"http://{host}:8787/health")
with contextlib.suppress(urllib.error.HTTPError):
    urllib.request.urlopen(f"http://{host}:8787/info/main/workers.html")
    sys.exit("The scheduler's pages are open")
for protocol, security in (("tcp", None), ("tls", Security.temporary())):
    with contextlib.suppress(OSError):
        Client(f"{protocol}://{host}:8786", security=security, timeout=2)
        sys.exit(f"It got in by {protocol}")
print("Refused")
END

echo "The job is applied again"
run_until ' 0 tiles computed'
ends_as Successful
python "$here/study.py" compare study
