{{- $ledger := include "bardo.ledgerSecret" . }}
{{- $config := include "bardo.config" . | fromYaml }}
{{- $replicas := ternary (empty $ledger | ternary 1 2) .Values.replicas (kindIs "invalid" .Values.replicas) | int }}
{{- if and (not $ledger) (gt $replicas 1) }}
{{- fail "the embedded ledger is for one pod: set ledger.url or ledger.existingSecret to run replicas" }}
{{- end }}
{{- /* A StatefulSet never starts a pod before the old one is gone, as a Deployment may. */}}
apiVersion: apps/v1
kind: {{ if $ledger }}Deployment{{ else }}StatefulSet{{ end }}
metadata:
  name: {{ include "bardo.name" . }}
  labels: {{- include "bardo.labels" . | nindent 4 }}
spec:
  replicas: {{ $replicas }}
  selector:
    matchLabels: {{- include "bardo.selector" . | nindent 6 }}
  {{- if $ledger }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  {{- else }}
  serviceName: {{ include "bardo.name" . }}-pods
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.persistence.size | quote }}
  {{- end }}
  template:
    metadata:
      labels: {{- include "bardo.labels" . | nindent 8 }}
      annotations:
        checksum/config: {{ list $config (regexReplaceAll "//.*@" .Values.ledger.url "") | toJson | sha256sum | quote }}
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The two waits, the proxy's open calls, and twenty seconds to drain and export.
      terminationGracePeriodSeconds: {{ add 20 (dig "shutdown" "delay_seconds" 0 $config) (dig "shutdown" "scrape_seconds" 0 $config) (dig "proxy" "shutdown_seconds" 15 $config) }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: gateway
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [bardo-gateway, serve]
          # Variables and not flags, so that `kubectl exec` commands get the same settings.
          env:
            - {name: BARDO_CONFIG, value: /etc/bardo/gateway.toml}
            - {name: BARDO_DATA_DIR, value: {{ if $ledger }}/tmp{{ else }}/data{{ end }}/ledger}
            - {name: BARDO_GRPC, value: "0.0.0.0:4317"}
            - {name: BARDO_HTTP, value: "0.0.0.0:4318"}
            - {name: BARDO_PROBES, value: "0.0.0.0:13133"}
            - {name: HOME, value: /tmp}
            {{- range list "admin" "metrics" "ingest" }}
            - name: BARDO_API_KEYS__{{ upper . }}
              valueFrom:
                secretKeyRef: {name: {{ include "bardo.keysSecret" $ }}, key: {{ . }}, optional: {{ eq . "ingest" }}}
            {{- end }}
            {{- if $ledger }}
            - name: BARDO_LEDGER__URL
              valueFrom:
                secretKeyRef: {name: {{ $ledger }}, key: url}
            {{- end }}
            {{- with .Values.env }}{{ toYaml . | nindent 12 }}{{ end }}
          envFrom: {{ toJson .Values.envFrom }}
          ports:
            - {name: grpc, containerPort: 4317}
            - {name: http, containerPort: 4318}
            - {name: probes, containerPort: 13133}
          startupProbe:  # An upgrade migrates the ledger before the ports open.
            httpGet: {path: /healthz, port: probes}
            periodSeconds: 2
            failureThreshold: 1800
          livenessProbe:
            httpGet: {path: /healthz, port: probes}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: probes}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{ toJson .Values.resources }}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/bardo, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            {{- if not $ledger }}
            - {name: data, mountPath: /data}
            {{- end }}
            {{- if .Values.tls.secretName }}
            - {name: tls, mountPath: /etc/bardo-tls, readOnly: true}
            {{- end }}
      volumes:
        - {name: config, configMap: {name: {{ include "bardo.name" . }}}}
        - {name: tmp, emptyDir: {}}
        {{- with .Values.tls.secretName }}
        - {name: tls, secret: {secretName: {{ quote . }}}}
        {{- end }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      affinity: {{ toJson .Values.affinity }}
      {{- if $ledger }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "bardo.selector" . | nindent 14 }}
      {{- end }}
{{- if gt $replicas 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "bardo.name" . }}
  labels: {{- include "bardo.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "bardo.selector" . | nindent 6 }}
{{- end }}
