{{- $name := include "warmcache.name" . | quote }}
# The cluster's record, and the least rights that the nodes need for it.
# It is made here, since Kubernetes cannot limit the right to create to one name. It outlasts the
# release, as the volumes do: neither is of use without the other.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{ include "warmcache.labels" . }}
  annotations: { helm.sh/resource-policy: keep }
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  labels: {{ include "warmcache.labels" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}
  labels: {{ include "warmcache.labels" . }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [{{ $name }}]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}
  labels: {{ include "warmcache.labels" . }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }} }
subjects:
  - { kind: ServiceAccount, name: {{ $name }} }
