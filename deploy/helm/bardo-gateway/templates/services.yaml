apiVersion: v1
kind: Service
metadata:
  name: {{ include "bardo.name" . }}
  labels: {{- include "bardo.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "bardo.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: 4317, targetPort: grpc}
    - {name: http, port: 4318, targetPort: http}
  {{- if and (include "bardo.ledgerSecret" .) .Values.service.affinitySeconds }}
  sessionAffinity: ClientIP
  sessionAffinityConfig:
    clientIP: {timeoutSeconds: {{ int .Values.service.affinitySeconds }}}
  {{- end }}
---
# Every pod, ready or not, so that Prometheus sees one that is failing or shutting down.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "bardo.name" . }}-pods
  labels:
    {{- include "bardo.labels" . | nindent 4 }}
    app.kubernetes.io/component: pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "bardo.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 4318, targetPort: http}
