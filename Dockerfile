FROM python:3.13-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/gateway \
    && /opt/gateway/bin/pip install --no-cache-dir --constraint constraints.txt ".[clickhouse]"

FROM python:3.13-slim-bookworm
RUN useradd --system --uid 10001 gateway && install -d -m 700 -o gateway /data
COPY --from=build /opt/gateway /opt/gateway
ENV PATH=/opt/gateway/bin:$PATH \
    BARDO_DATA_DIR=/data \
    BARDO_GRPC=0.0.0.0:4317 \
    BARDO_HTTP=0.0.0.0:4318 \
    BARDO_LOG_FORMAT=json
USER 10001
VOLUME /data
EXPOSE 4317 4318
HEALTHCHECK --interval=10s --start-period=30s \
    CMD ["python", "-c", "import os, urllib.request as r; r.urlopen('http://%s/readyz' % (os.getenv('BARDO_PROBES') or '127.0.0.1:4318'))"]
ENTRYPOINT ["bardo-gateway"]
CMD ["serve"]
