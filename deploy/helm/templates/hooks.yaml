{{- $name := include "warmcache.name" . }}
{{- $hooks := dict "scale" "post-install,post-upgrade,post-rollback" "remove" "pre-upgrade,pre-rollback" }}
{{- range $script, $when := $hooks }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}-{{ $script }}
  annotations:
    helm.sh/hook: {{ $when }}
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 0
  activeDeadlineSeconds: 3600
  template:
    spec:
      {{- include "warmcache.pod" $ | nindent 6 }}
      restartPolicy: Never
      automountServiceAccountToken: false
      containers:
        - name: {{ $script }}
          {{- include "warmcache.container" $ | nindent 10 }}
          env:
            {{- include "warmcache.callerSettings" (list $ (include "warmcache.host" $)) | nindent 12 }}
            - { name: NAME, value: {{ quote $name }} }
            - { name: SHARDS, value: "{{ $.Values.shards }}" }
            - { name: PODS, value: "{{ include "warmcache.pods" $ }}" }
            - { name: CONFIRM, value: "{{ ternary "--yes" "" $.Values.acceptEvictions }}" }
          command: [sh, -euc, {{ $.Files.Get (printf "hooks/%s.sh" $script) | quote }}]
          resources:
            requests: { cpu: 10m, memory: 64Mi }
            limits: { memory: 64Mi }
          volumeMounts:
            - { name: secrets, mountPath: /run/warmcache, readOnly: true }
{{- end }}
