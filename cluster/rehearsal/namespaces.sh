#!/usr/bin/env bash
# Runs a workflow over TLS on a scheduler and two workers, each in its own network namespace, with the store on a
# mock S3 that answers 20 ms late. Needs root, iproute2, openssl, the `s3` extra, and moto (pip install 'moto[server]').
set -euo pipefail
here="$(cd "$(dirname "$0")" && pwd)"
if [ "$$" != 1 ]; then
    exec unshare --net --pid --fork --kill-child --mount-proc "$0"
fi
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"
mount -t tmpfs tmpfs /run
ip link set lo up
ip link add switch type bridge
ip address add 192.0.2.1/24 dev switch
ip link set switch up
for host in 2 3; do
    ip netns add "host$host"
    ip link add "port$host" type veth peer name eth0 netns "host$host"
    ip link set "port$host" master switch up
    ip -n "host$host" address add "192.0.2.$host/24" dev eth0
    ip -n "host$host" link set eth0 up
    ip -n "host$host" link set lo up
done

export AWS_ACCESS_KEY_ID=rehearsal-key AWS_SECRET_ACCESS_KEY=rehearsal-secret AWS_ENDPOINT_URL=http://192.0.2.1:9000
export AWS_EC2_METADATA_DISABLED=true NO_PROXY='*' no_proxy='*'
"$here/../hosts/make_certificates.sh" certificates
python "$here/slow_s3.py" 192.0.2.1 > s3.log &
"$here/../hosts/scheduler.sh" certificates 192.0.2.1 > scheduler.log 2>&1 &
for host in 2 3; do
    ip netns exec "host$host" "$here/../hosts/worker.sh" certificates 192.0.2.1 1 > "worker$host.log" 2>&1 &
done
python "$here/study.py" write .
timeout 120 bash -c 'until [ "$(cat worker?.log | grep -c "Registered to")" = 2 ] && : > /dev/tcp/192.0.2.1/9000; do sleep 1; done'
python -c "import s3fs; s3fs.S3FileSystem().mkdir('studies')"

{ echo 'store = "s3://studies/study.zarr"'; cat model.toml "$here/../hosts/client.toml"; } > workflow.toml
sdalgcp run workflow.toml 2>&1 | tee run.log
python "$here/study.py" compare .
sort -k 2,2n s3.log | awk '{ requests[$3]++ } $1 >= free[$3] { trips[$3]++; free[$3] = $2 }
    END { for (host in requests) print host ": " requests[host] " requests, " trips[host] " of them one after another" }'
sdalgcp status s3://studies/study.zarr | tail -n 2
sdalgcp report s3://studies/study.zarr --out report.html
python -c "import s3fs; s3fs.S3FileSystem().get('studies/study.zarr', 'copy.zarr', recursive=True)"
if grep -rq -e rehearsal-key -e rehearsal-secret copy.zarr run.log report.html; then
    echo "Credentials leaked" && exit 1
fi
echo "No credentials in the store, the log or the report"
