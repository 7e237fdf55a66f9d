# From the top of the repository: docker build -f deploy/Dockerfile -t selfopt .
# Add --target agent for a small image that only runs the agent.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build-agent
COPY . /source
RUN python3 -m venv /opt/selfopt \
    && /opt/selfopt/bin/pip install --no-cache-dir -r /source/deploy/agent-requirements.txt \
    && /opt/selfopt/bin/pip install --no-cache-dir --no-deps /source

FROM build-agent AS build-complete
RUN /opt/selfopt/bin/pip install --no-cache-dir /source

FROM ${BASE} AS runtime
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/selfopt selfopt \
    && install -d -o selfopt -g selfopt /etc/selfopt /var/lib/selfopt
# The simulator keeps its compiled plants on the volume, so that the rest can be read-only.
ENV PATH=/opt/selfopt/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/selfopt/numba \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1
USER 10001:10001
WORKDIR /var/lib/selfopt
EXPOSE 9464
CMD ["selfopt", "run", "/etc/selfopt/agent.toml", "--log", "json"]

FROM runtime AS agent
COPY --from=build-agent /opt/selfopt /opt/selfopt

FROM runtime AS complete
COPY --from=build-complete /opt/selfopt /opt/selfopt
