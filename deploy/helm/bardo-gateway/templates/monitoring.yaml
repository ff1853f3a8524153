{{- /* files/ holds links to the rules and the dashboards that Compose uses. */}}
{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "bardo.name" . }}
  labels:
    {{- include "bardo.labels" . | nindent 4 }}
    {{- with .Values.serviceMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  selector:
    matchLabels:
      {{- include "bardo.selector" . | nindent 6 }}
      app.kubernetes.io/component: pods
  endpoints:
    - port: http
      interval: 15s
      authorization:
        credentials: {name: {{ include "bardo.keysSecret" . }}, key: metrics}
      relabelings:
        - {action: replace, targetLabel: job, replacement: {{ include "bardo.name" . }}}
      {{- if .Values.tls.secretName }}
      scheme: https
      tlsConfig: {{ toJson .Values.serviceMonitor.tlsConfig }}
      {{- end }}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
{{- $rules := .Files.Get "files/alerts.yml" }}
{{- if not (contains "groups:" $rules) }}
{{- fail "files/alerts.yml must be a link to deploy/prometheus/alerts.yml: check out with symbolic links" }}
{{- end }}
{{- $rules = replace "http://localhost:4318" (trimSuffix "/" .Values.prometheusRule.pageUrl) $rules }}
{{- $rules = replace "http://localhost:3000" (trimSuffix "/" .Values.prometheusRule.grafanaUrl) $rules }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "bardo.name" . }}
  labels:
    {{- include "bardo.labels" . | nindent 4 }}
    {{- with .Values.prometheusRule.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec: {{- fromYaml $rules | toYaml | nindent 2 }}
{{- end }}
{{- if .Values.dashboards.enabled }}
{{- range $path, $_ := .Files.Glob "files/dashboards/*.json" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "bardo.name" $ }}-{{ base $path | trimSuffix ".json" }}
  labels:
    {{- include "bardo.labels" $ | nindent 4 }}
    {{- with $.Values.dashboards.labels }}{{ toYaml . | nindent 4 }}{{ end }}
data:
  bardo-{{ base $path }}: {{ $.Files.Get $path | toJson }}
{{- else }}
{{- fail "files/dashboards must be a link to grafana/dashboards: check out with symbolic links" }}
{{- end }}
{{- end }}
