# From the top of the repository: docker build -f deploy/Dockerfile -t selfopt .
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
COPY . /source
RUN python -m venv /opt/selfopt && /opt/selfopt/bin/pip install --no-cache-dir /source

FROM ${BASE}
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/selfopt selfopt \
    && install -d -o selfopt -g selfopt /etc/selfopt /var/lib/selfopt
COPY --from=build /opt/selfopt /opt/selfopt
# The simulator keeps its compiled plants on the volume, so that the rest can be read-only.
ENV PATH=/opt/selfopt/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/selfopt/numba \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1
USER 10001:10001
WORKDIR /var/lib/selfopt
EXPOSE 9464
CMD ["selfopt", "run", "/etc/selfopt/agent.toml", "--log", "json"]
