{{- $name := include "warmcache.name" . }}
# For callers. Any node answers any call.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{ include "warmcache.labels" . }}
spec:
  selector: {{ include "warmcache.labels" . }}
  ports:
    - { name: grpc, port: 50051 }
---
# It gives each pod a name, by which the others reach it before it is ready.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-nodes
  labels: {{ include "warmcache.labels" . }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{ include "warmcache.labels" . }}
  ports:
    - { name: grpc, port: 50051 }
    - { name: metrics, port: 9090 }
