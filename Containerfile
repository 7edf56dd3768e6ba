# docs/containers.md says how to build and run this image.
# Any base will do that has Python 3.11 or later, with venv.
ARG BASE=python:3.13-slim

FROM $BASE AS build
COPY . /source
WORKDIR /source
RUN python3 -m venv /opt/pplpd && export PATH=/opt/pplpd/bin:$PATH PIP_NO_CACHE_DIR=1 \
    && pip download --require-hashes -r constraints-build.txt --dest /tools \
    && pip install --require-hashes --only-binary :all: -r constraints.txt -r constraints-postgres.txt \
    && pip install --no-index --find-links /tools '.[postgres]'

FROM $BASE
COPY --from=build /opt/pplpd /opt/pplpd
# A new volume inherits this mode, so any user can keep its state there.
RUN mkdir -m 1777 /data
ENV PATH=/opt/pplpd/bin:$PATH PPLPD_CONFIG=/data
# Kubernetes can tell that a user is not root only if it is given as a number.
USER 7450:7450
WORKDIR /data
EXPOSE 7450
# This asks the socket, because /health is off by default and `pplpd status` pings the peers.
HEALTHCHECK --timeout=15s --start-period=10m \
    CMD ["python", "-I", "-c", "import pplpd; pplpd.Client().call('status', timeout=10)"]
ENTRYPOINT ["pplpd"]
CMD ["run"]
