# One image for the coordinator and for every node. From the checkout:
#
#   docker build --file cluster/Dockerfile --tag lmpc-dist .
FROM python:3.11-slim-bookworm

# KubeRay probes its pods with wget, and submits jobs through the dashboard in ray[default].
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml constraints.txt README.md LICENSE /source/
COPY lmpc_dist /source/lmpc_dist
RUN pip install --no-cache-dir --constraint /source/constraints.txt /source "ray[default]" \
    && useradd --create-home --uid 1000 lmpc

USER 1000
WORKDIR /home/lmpc
ENV RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled
# The file keeps Ray from asking cloud metadata services. The run compiles the kernels.
RUN echo '{}' > ray_bootstrap_config.yaml \
    && lmpc run paper --iterations 1 -R 20000 -M 20000 --workers 0 --out /tmp/warm-up \
    && rm -r /tmp/warm-up
CMD ["lmpc", "--help"]
