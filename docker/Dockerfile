# Build from the top of the repository: docker build -f docker/Dockerfile -t bigtrace .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY bigtrace bigtrace
RUN python -m venv /opt/bigtrace \
    && /opt/bigtrace/bin/pip install --no-cache-dir -c constraints.txt ".[dask,remote,excel,serve]"

FROM python:3.11-slim
# New volumes take their owner from these folders.
RUN useradd --create-home --uid 10001 bigtrace \
    && install -d -o bigtrace -g bigtrace /data /cache
COPY --from=build /opt/bigtrace /opt/bigtrace
# The installation is read-only to this user, so compiled kernels are kept elsewhere.
ENV PATH=/opt/bigtrace/bin:$PATH NUMBA_CACHE_DIR=/cache PYTHONUNBUFFERED=1
USER 10001
WORKDIR /data
CMD ["bigtrace", "--help"]
