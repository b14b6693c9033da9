# BASE is any Debian-like image whose python3 is 3.11 or newer and can make virtual environments.
ARG BASE=docker.io/library/python:3.11-slim-bookworm

FROM ${BASE} AS build
RUN command -v gcc || (apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev)
WORKDIR /src
COPY . .
RUN deploy/collect-wheels /src/wheels \
    && python3 -m venv /opt/packrank \
    && /opt/packrank/bin/pip install --no-cache-dir --no-index --find-links /src/wheels 'packrank[serial]' \
    && /opt/packrank/bin/packrank init /etc/packrank

FROM ${BASE}
RUN groupadd --gid 10001 packrank \
    && useradd --uid 10001 --gid packrank --home-dir /var/lib/packrank --shell /usr/sbin/nologin packrank \
    && install -d -o packrank -g packrank -m 750 /var/lib/packrank /run/packrank
COPY --from=build /opt/packrank /opt/packrank
COPY --from=build /etc/packrank /etc/packrank
ENV PATH=/opt/packrank/bin:/usr/local/bin:/usr/bin:/bin OPENBLAS_NUM_THREADS=1
USER 10001:10001
WORKDIR /var/lib/packrank
VOLUME /var/lib/packrank
HEALTHCHECK --interval=30s --timeout=15s --start-period=60s CMD ["packrank", "status"]
ENTRYPOINT ["packrank"]
CMD ["run"]
