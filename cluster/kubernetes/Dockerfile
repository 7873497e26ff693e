# From the repository's root:  docker build -f cluster/kubernetes/Dockerfile -t sdalgcp-dask:0.2.0 .
FROM python:3.11-slim
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md LICENSE cluster/constraints.txt /source/
COPY sdalgcp_dask /source/sdalgcp_dask
RUN pip install --no-cache-dir -c /source/constraints.txt '/source[s3]' && useradd --create-home --uid 1000 analyst
USER 1000
ENV PROJ_NETWORK=OFF NUMBA_CACHE_DIR=/home/analyst/.cache/numba
# This compiles the kernels, so that no pod on the same kind of processor has to.
RUN sdalgcp demo --regions 1500 --out /tmp/demo && rm -r /tmp/demo
