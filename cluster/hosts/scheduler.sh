#!/usr/bin/env bash
# scheduler.sh CERTIFICATES ADDRESS: a scheduler on this host's ADDRESS, port 8786, that accepts TLS only.
set -euo pipefail
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=true
exec dask scheduler --protocol tls --host "$2" --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0 \
    --preload sdalgcp_dask.execution.closed_http \
    --tls-ca-file "$1/ca.pem" --tls-cert "$1/node.pem" --tls-key "$1/node.key"
