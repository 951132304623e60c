# A Dask cluster, jobs that run on it, and the prediction service. See docs/docker.md.
name: bigtrace

x-common: &common
  image: bigtrace:local
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [cluster]

services:
  scheduler:
    <<: *common
    # Dask opens its HTTP port even without a dashboard, so that stays inside the container.
    command: >-
      dask scheduler --host scheduler --port 8786
      --no-dashboard --dashboard-address 127.0.0.1:0
    restart: unless-stopped

  worker:
    <<: *common
    command: >-
      dask worker tcp://scheduler:8786 --nthreads ${BIGTRACE_THREADS:-2}
      --memory-limit ${BIGTRACE_WORKER_MEMORY:-4GB}
      --no-dashboard --dashboard-address 127.0.0.1:0
    depends_on: [scheduler]
    volumes: ["data:/data:ro", "cache:/cache"]
    restart: unless-stopped
    deploy:
      replicas: ${BIGTRACE_WORKERS:-2}
      # Without a limit, each worker would plan to use the whole machine's memory.
      resources:
        limits:
          memory: ${BIGTRACE_WORKER_MEMORY:-4GB}

  ingest:
    <<: *common
    command: bigtrace ingest /input/${BIGTRACE_FILE:-ratings.csv} -o /data/bigtrace-store.zarr
    profiles: [jobs]
    volumes: ["${BIGTRACE_INPUT:-./input}:/input:ro", "data:/data"]

  fit:
    <<: *common
    command: >-
      bigtrace fit /data/bigtrace-store.zarr -o /data/bigtrace-model.zarr
      --scheduler tcp://scheduler:8786 ${BIGTRACE_FIT_FLAGS:-}
    profiles: [jobs]
    depends_on: [scheduler, worker]
    # After SIGTERM a fit saves its checkpoint and its best model so far.
    stop_grace_period: 2m
    volumes: ["data:/data", "cache:/cache"]

  serve:
    <<: *common
    # A published port arrives on the container's own address. Without a token this refuses to start.
    command: bigtrace serve -m /data/bigtrace-model.zarr --host 0.0.0.0 --port 8000
    profiles: [serve]
    environment:
      BIGTRACE_TOKEN: ${BIGTRACE_TOKEN:-}
    # Whoever reaches Dask can run code on it, so the service stays off the cluster's network.
    networks: [front]
    ports: ["127.0.0.1:${BIGTRACE_PORT:-8000}:8000"]
    volumes: ["data:/data:ro"]
    restart: unless-stopped
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:8000/healthz")
      start_period: 60s

networks:
  cluster:
    internal: true
  front: {}

volumes:
  data: {}
  cache: {}
