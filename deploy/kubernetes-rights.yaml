# The least rights for `--cluster kubernetes://NAMESPACE/warmcache`: one ConfigMap, and no other.
# Apply it in that namespace, and give the pods `serviceAccountName: warmcache`.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: warmcache
---
# It is made here, since Kubernetes cannot limit the right to create to one name. The nodes keep
# their record in it, so nothing else may replace its data.
apiVersion: v1
kind: ConfigMap
metadata:
  name: warmcache
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: warmcache
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [warmcache]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: warmcache
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: warmcache }
subjects:
  - { kind: ServiceAccount, name: warmcache }
