{{/* As a subchart, it must not take the names of its parent's objects. */}}
{{- define "warmcache.name" -}}
{{ ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) .Chart.IsRoot }}
{{- end }}

{{- define "warmcache.host" -}}
{{ include "warmcache.name" . }}.{{ .Release.Namespace }}.svc
{{- end }}

{{- define "warmcache.pods" -}}
{{ mul .Values.shards (ternary 2 1 .Values.standbys) }}
{{- end }}

{{- define "warmcache.tokenSecret" -}}
{{ .Values.tokenSecret | default (printf "%s-tokens" (include "warmcache.name" .)) }}
{{- end }}

{{- define "warmcache.labels" -}}
{ app.kubernetes.io/name: warmcache, app.kubernetes.io/instance: {{ include "warmcache.name" . | quote }} }
{{- end }}

{{/* What the servers' pods and the hooks' have in common. */}}
{{- define "warmcache.pod" -}}
# Otherwise Services would set variables named WARMCACHE_*.
enableServiceLinks: false
imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
nodeSelector: {{ toJson .Values.nodeSelector }}
tolerations: {{ toJson .Values.tolerations }}
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
volumes:
  - name: secrets
    projected:
      sources:
        - secret: { name: {{ include "warmcache.tokenSecret" . | quote }} }
        {{- with .Values.tls.secret }}
        - secret: { name: {{ quote . }} }
        {{- end }}
{{- end }}

{{- define "warmcache.container" -}}
image: {{ quote .Values.image }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
{{- end }}

{{/* Variables with which `warmcache` commands call a host as the admin. It takes the chart and that host. */}}
{{- define "warmcache.callerSettings" -}}
{{- $chart := first . -}}
- { name: WARMCACHE_ADDR, value: "{{ last . }}:50051" }
- { name: WARMCACHE_CLIENT_TOKEN_FILE, value: /run/warmcache/admin }
{{- if $chart.Values.tls.secret }}
- { name: WARMCACHE_CLIENT_TLS_CA, value: /run/warmcache/ca.crt }
- { name: WARMCACHE_CLIENT_TLS_SERVER_NAME, value: {{ include "warmcache.host" $chart }} }
{{- end }}
{{- if $chart.Values.tls.mutual }}
- { name: WARMCACHE_CLIENT_TLS_CERT, value: /run/warmcache/tls.crt }
- { name: WARMCACHE_CLIENT_TLS_KEY, value: /run/warmcache/tls.key }
{{- end }}
{{- end }}
