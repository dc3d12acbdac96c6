{{- $name := include "warmcache.name" . }}
{{- if and .Values.tls.mutual (not .Values.tls.secret) }}
{{- fail "tls.mutual needs tls.secret" }}
{{- end }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{ include "warmcache.labels" . }}
spec:
  serviceName: {{ $name }}-nodes
  replicas: {{ include "warmcache.pods" . }}
  # After a crash of all, a primary may need its standby in order to become ready.
  podManagementPolicy: Parallel
  minReadySeconds: 5
  # A pod that is scaled away has been emptied.
  persistentVolumeClaimRetentionPolicy: { whenScaled: Delete, whenDeleted: Retain }
  selector:
    matchLabels: {{ include "warmcache.labels" . }}
  template:
    metadata:
      labels: {{ include "warmcache.labels" . }}
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      {{- include "warmcache.pod" . | nindent 6 }}
      serviceAccountName: {{ $name }}
      # For a switchover, a save that is under way, and then the final one.
      terminationGracePeriodSeconds: 120
      # These spread the pods. The nodes themselves then pair each primary with a distant standby.
      topologySpreadConstraints:
        {{- range list "topology.kubernetes.io/zone" "kubernetes.io/hostname" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{ include "warmcache.labels" $ }}
        {{- end }}
      containers:
        - name: warmcache
          {{- include "warmcache.container" . | nindent 10 }}
          env:
            - name: POD
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: WARMCACHE_HOST
              valueFrom: { fieldRef: { fieldPath: spec.nodeName } }
            # Kubernetes copies it from the machine, by default from 1.35. Before that it is empty.
            - name: WARMCACHE_ZONE
              valueFrom:
                fieldRef: { fieldPath: "metadata.labels['topology.kubernetes.io/zone']" }
            {{- include "warmcache.callerSettings" (list . "127.0.0.1") | nindent 12 }}
          args:
            - serve
            - --listen=0.0.0.0:50051
            - --metrics-listen=0.0.0.0:9090
            - --cluster=kubernetes://{{ .Release.Namespace }}/{{ $name }}
            - --advertise=$(POD).{{ $name }}-nodes.{{ .Release.Namespace }}.svc:50051
            - --snapshot-dir=/data/snapshots
            {{- /* YAML reads a bare `off` as false. */}}
            - --journal={{ .Values.journal | default "off" }}
            - --log-format=json
            - --token-file=/run/warmcache/data
            - --admin-token-file=/run/warmcache/admin
            {{- if .Values.tls.secret }}
            - --tls-cert=/run/warmcache/tls.crt
            - --tls-key=/run/warmcache/tls.key
            - --peer-ca=/run/warmcache/ca.crt
            - --peer-server-name={{ include "warmcache.host" . }}
            {{- end }}
            {{- if .Values.tls.mutual }}
            - --tls-client-ca=/run/warmcache/ca.crt
            {{- end }}
            {{- range .Values.args }}
            - {{ quote . }}
            {{- end }}
          ports:
            - { name: grpc, containerPort: 50051 }
            - { name: metrics, containerPort: 9090 }
          # Kubernetes' own gRPC probes cannot use TLS.
          readinessProbe:
            httpGet: { port: metrics, path: /ready }
            periodSeconds: 2
          livenessProbe:
            httpGet: { port: metrics, path: /live }
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {{ toJson .Values.resources }}
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: secrets, mountPath: /run/warmcache, readOnly: true }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ quote .Values.storage.size }} }
---
# A pod is ready only once it has its copy, so one at a time never costs a shard both its nodes.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{ include "warmcache.labels" . }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{ include "warmcache.labels" . }}
