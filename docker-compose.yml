# docker compose up -d                   the gateway and its monitoring
# docker compose --profile demo up -d    the same, with simulated traffic
# Every port is published on loopback only. The variables below come from .env, which git ignores.
# docs/operations.md says how to lock the gateway, and how to put its ledger in ClickHouse.
services:
  gateway:
    build: .
    command: [serve]
    # Variables and not flags, so that `docker compose exec` commands get the same settings.
    environment:
      BARDO_CONFIG: /etc/bardo/gateway.toml
      # Open inside the Compose network until it has a key. If false, it needs one to start.
      BARDO_ALLOW_ANONYMOUS: ${ALLOW_ANONYMOUS:-true}
      BARDO_NOTIFY__WEBHOOK: ${NOTIFY_WEBHOOK:-}
      OTEL_EXPORTER_OTLP_ENDPOINT: http://otel-collector:4317
      # Prometheus scrapes the metrics. Pushing them as well would deliver each one twice.
      OTEL_METRICS_EXPORTER: none
      BARDO_LEDGER__URL: ${LEDGER_URL:-}  # empty: the embedded ledger
      # A name without a value is passed on from .env. Add any other that gateway.toml names.
      OPENAI_API_KEY:
      ANTHROPIC_API_KEY:
      GEMINI_API_KEY:
      AZURE_OPENAI_API_KEY:
      MISTRAL_API_KEY:
      OPENROUTER_API_KEY:
    ports:
      - 127.0.0.1:4317:4317
      - 127.0.0.1:4318:4318
    volumes:
      - gateway-data:/data
      # The folder, since a mount of the file alone keeps the old one when an editor replaces it.
      - ./deploy:/etc/bardo:ro
    stop_grace_period: 30s
    restart: unless-stopped

  demo-traffic:
    build: .
    profiles: [demo]
    command: [demo, --target, "gateway:4317", --scenario, "${SCENARIO:-healthy}"]
    environment:
      BARDO_KEY: ${DEMO_KEY:-}
    healthcheck:
      disable: true  # it serves nothing
    depends_on:
      gateway:
        condition: service_healthy

  clickhouse:
    image: clickhouse/clickhouse-server:26.5.1
    profiles: [clickhouse]
    environment:
      CLICKHOUSE_DB: bardo
      CLICKHOUSE_USER: bardo
      CLICKHOUSE_PASSWORD: ${CLICKHOUSE_PASSWORD:-}
    volumes:
      - clickhouse-data:/var/lib/clickhouse
    ulimits:
      nofile: 262144
    healthcheck:
      test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:8123/ping"]
      interval: 10s
    restart: unless-stopped

  otel-collector:
    image: otel/opentelemetry-collector-contrib:0.159.0
    volumes:
      - ./deploy/otel-collector/config.yml:/etc/otelcol-contrib/config.yaml:ro
    healthcheck:
      # The image has no shell or HTTP client, so this checks no more than the configuration.
      test: [CMD, /otelcol-contrib, validate, --config, /etc/otelcol-contrib/config.yaml]
      interval: 60s
    restart: unless-stopped

  jaeger:
    image: jaegertracing/jaeger:2.19.0  # keeps traces in memory
    ports:
      - 127.0.0.1:16686:16686
    healthcheck:
      test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:16686/"]
      interval: 10s
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.13.1
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --enable-feature=exemplar-storage
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - prometheus-data:/prometheus
      - ./deploy/prometheus:/etc/prometheus:ro
    healthcheck:
      test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:9090/-/ready"]
      interval: 10s
    restart: unless-stopped

  alertmanager:
    image: prom/alertmanager:v0.33.1
    # As nobody, it could not read a secret that only you may. As root, it keeps no other privilege.
    user: root
    cap_drop: [ALL]
    cap_add: [DAC_OVERRIDE]
    read_only: true
    security_opt: ["no-new-privileges:true"]
    ports:
      - 127.0.0.1:9093:9093
    volumes:
      - alertmanager-data:/alertmanager
      - ./deploy/alertmanager:/etc/alertmanager:ro
    healthcheck:
      test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:9093/-/ready"]
      interval: 10s
    restart: unless-stopped

  grafana:
    image: grafana/grafana:13.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/overview.json
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - grafana-data:/var/lib/grafana
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    healthcheck:
      test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:3000/api/health"]
      interval: 10s
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  gateway-data:
  clickhouse-data:
  prometheus-data:
  alertmanager-data:
  grafana-data:
