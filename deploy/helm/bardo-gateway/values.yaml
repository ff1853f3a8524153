# docs/kubernetes.md explains these.

image:
  repository: bardo-gateway  # Build it from the Dockerfile, and push it where the cluster can pull.
  tag: ""                    # The default is the chart's appVersion.
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The contents of gateway.toml. A change restarts the pods. This goes into a ConfigMap, so write
# a secret as ${env:NAME}, and give the variable in `env` or `envFrom`.
config: {}
env: []
envFrom: []

keys:
  # A Secret with the entries `admin`, `metrics` and, if you like, `ingest`. Without one, the chart
  # makes its own, and keeps it through upgrades.
  existingSecret: ""

# With either of these, the gateway runs as replicas on ClickHouse. Without, it is one pod with a volume.
ledger:
  url: ""
  existingSecret: ""  # A Secret whose entry `url` holds the URL.
replicas: null        # The default is 2 on ClickHouse. The embedded ledger takes only 1.

persistence:
  size: 20Gi
  storageClass: ""

tls:
  secretName: ""                    # A Secret with tls.crt and tls.key.
  requireClientCertificates: false  # They must then come from that Secret's ca.crt.

service:
  type: ClusterIP
  annotations: {}
  # How long a sender's next connection goes to the same replica. Keep it under
  # limits.grpc_connection_seconds, or gRPC clients never move to new replicas. 0 turns it off.
  affinitySeconds: 60

# The highest peak in docs/performance.md is 732 MB, and the limit is about twice that.
resources:
  requests: {cpu: 250m, memory: 768Mi}
  limits: {memory: 1536Mi}

podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}

# The first two need the Prometheus Operator, and the third Grafana's sidecar for dashboards.
serviceMonitor:
  enabled: false
  labels: {}
  tlsConfig: {}
prometheusRule:
  enabled: false
  labels: {}
  pageUrl: http://localhost:4318     # Where alerts link to, as your browser reaches them.
  grafanaUrl: http://localhost:3000
dashboards:
  enabled: false
  labels: {grafana_dashboard: "1"}
