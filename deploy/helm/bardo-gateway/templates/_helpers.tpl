{{/* The alerts look for a job whose name contains bardo-gateway. */}}
{{- define "bardo.name" -}}
{{- if contains "bardo-gateway" (trunc 44 .Release.Name) -}}
{{ .Release.Name | trunc 44 | trimSuffix "-" }}
{{- else -}}
{{ .Release.Name | trunc 30 | trimSuffix "-" }}-bardo-gateway
{{- end -}}
{{- end }}

{{- define "bardo.selector" -}}
app.kubernetes.io/name: bardo-gateway
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "bardo.labels" -}}
{{ include "bardo.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "bardo.keysSecret" -}}
{{ .Values.keys.existingSecret | default (printf "%s-keys" (include "bardo.name" .)) }}
{{- end }}

{{/* Empty for the embedded ledger. */}}
{{- define "bardo.ledgerSecret" -}}
{{- if .Values.ledger.existingSecret -}}
{{ .Values.ledger.existingSecret }}
{{- else if .Values.ledger.url -}}
{{ include "bardo.name" . }}-ledger
{{- end -}}
{{- end }}

{{/* The settings, as YAML. A lone pod does not wait on SIGTERM, since nothing serves meanwhile. */}}
{{- define "bardo.config" -}}
{{- if dig "ledger" "url" "" .Values.config }}
{{- fail "give ClickHouse's URL as ledger.url or ledger.existingSecret, and not under config" }}
{{- end }}
{{- $config := dict "log_format" "json" }}
{{- if include "bardo.ledgerSecret" . }}
{{- $_ := set $config "shutdown" (dict "delay_seconds" 10 "scrape_seconds" 35) }}
{{- end }}
{{- if .Values.tls.secretName }}
{{- $_ := set $config "tls" (dict "cert_file" "/etc/bardo-tls/tls.crt" "key_file" "/etc/bardo-tls/tls.key") }}
{{- if .Values.tls.requireClientCertificates }}
{{- $_ := set $config.tls "client_ca_file" "/etc/bardo-tls/ca.crt" }}
{{- end }}
{{- else if .Values.tls.requireClientCertificates }}
{{- fail "tls.requireClientCertificates needs tls.secretName" }}
{{- end }}
{{- mergeOverwrite $config (deepCopy .Values.config) | toYaml }}
{{- end }}
