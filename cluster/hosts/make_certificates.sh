#!/usr/bin/env bash
# make_certificates.sh DIR: a private authority, and one certificate for the scheduler, the workers and the client.
set -euo pipefail
umask 077
mkdir -p "$1"
cd "$1"
key=(-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes)
openssl req -x509 "${key[@]}" -days 365 -subj "/CN=sdalgcp authority" -keyout ca.key -out ca.pem \
    -addext "keyUsage=critical,keyCertSign" 2>/dev/null
openssl req -x509 "${key[@]}" -days 365 -subj "/CN=sdalgcp" -keyout node.key -out node.pem -CA ca.pem -CAkey ca.key \
    -addext "basicConstraints=critical,CA:FALSE" 2>/dev/null
# Nothing more needs signing.
rm ca.key
