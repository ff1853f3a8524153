apiVersion: 1
datasources:
  - name: Prometheus
    uid: bardo-prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData:
      timeInterval: 15s  # the scrape interval, from which Grafana works out its rate windows
      exemplarTraceIdDestinations:
        - {name: trace_id, datasourceUid: bardo-jaeger}
  - name: Jaeger
    uid: bardo-jaeger
    type: jaeger
    access: proxy
    url: http://jaeger:16686
