apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "bardo.name" . }}
  labels: {{- include "bardo.labels" . | nindent 4 }}
data:
  gateway.toml: {{ include "bardo.config" . | fromYaml | toToml | toJson }}
{{- if not .Values.keys.existingSecret }}
{{- $kept := lookup "v1" "Secret" .Release.Namespace (include "bardo.keysSecret" .) }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "bardo.keysSecret" . }}
  labels: {{- include "bardo.labels" . | nindent 4 }}
data:
  {{- range list "admin" "metrics" "ingest" }}
  {{- $new := printf "bardo_%s_%s" (randBytes 32 | sha256sum | trunc 12) (randBytes 32 | sha256sum) }}
  {{ . }}: {{ dig "data" . (b64enc $new) $kept | quote }}
  {{- end }}
{{- end }}
{{- if and .Values.ledger.url (not .Values.ledger.existingSecret) }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "bardo.ledgerSecret" . }}
  labels: {{- include "bardo.labels" . | nindent 4 }}
data:
  url: {{ .Values.ledger.url | b64enc | quote }}
{{- end }}
