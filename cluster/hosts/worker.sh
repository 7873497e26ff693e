#!/usr/bin/env bash
# worker.sh CERTIFICATES SCHEDULER [PROCESSES]: workers on this host for the scheduler at that address.
set -euo pipefail
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=true
exec dask worker "tls://$2:8786" --nworkers "${3:-$(nproc)}" --nthreads 1 --no-dashboard --dashboard-address 127.0.0.1:0 \
    --preload sdalgcp_dask.execution.closed_http \
    --tls-ca-file "$1/ca.pem" --tls-cert "$1/node.pem" --tls-key "$1/node.key"
