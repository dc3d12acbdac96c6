# Three nodes for a sharded tier. First build and push the image, and create the tokens:
#   kubectl create secret generic warmcache-tokens --from-file=data=FILE --from-file=admin=FILE
# Each pod has a Service of its own, whose cluster IP is the fixed address for deploy/envoy.yaml.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: warmcache
spec:
  serviceName: warmcache
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: warmcache }
  template:
    metadata:
      labels: { app: warmcache }
    spec:
      # Must cover a save that is under way, and then the final one.
      terminationGracePeriodSeconds: 120
      # Otherwise the Services here would set variables named WARMCACHE_*.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: warmcache
          image: warmcache:0.1.0
          args:
            - serve
            - --listen=0.0.0.0:50051
            - --metrics-listen=0.0.0.0:9090
            - --snapshot-dir=/data/snapshots
            - --token-file=/tokens/data
            - --admin-token-file=/tokens/admin
            - --max-bytes=1GiB
            - --journal=write
            - --require-slot
            - --log-format=json
          ports:
            - { name: grpc, containerPort: 50051 }
            - { name: metrics, containerPort: 9090 }
          # Health is SERVING once the cache is restored; this allows ten minutes for that.
          startupProbe:
            grpc: { port: 50051 }
            periodSeconds: 1
            failureThreshold: 600
          readinessProbe:
            grpc: { port: 50051 }
            periodSeconds: 2
          livenessProbe:
            grpc: { port: 50051 }
            periodSeconds: 10
            failureThreshold: 6
          # The server stays under the limit. This one leaves room for the second cache of a restore.
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 3Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tokens, mountPath: /tokens, readOnly: true }
      volumes:
        - name: tokens
          secret: { secretName: warmcache-tokens }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # Four snapshots during a save, and the journal since the oldest.
          requests: { storage: 10Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: warmcache
spec:
  clusterIP: None
  selector: { app: warmcache }
  ports:
    - { name: grpc, port: 50051 }
    - { name: metrics, port: 9090 }
---
apiVersion: v1
kind: Service
metadata:
  name: warmcache-0
spec:
  selector:
    statefulset.kubernetes.io/pod-name: warmcache-0
  ports:
    - { name: grpc, port: 50051 }
---
apiVersion: v1
kind: Service
metadata:
  name: warmcache-1
spec:
  selector:
    statefulset.kubernetes.io/pod-name: warmcache-1
  ports:
    - { name: grpc, port: 50051 }
---
apiVersion: v1
kind: Service
metadata:
  name: warmcache-2
spec:
  selector:
    statefulset.kubernetes.io/pod-name: warmcache-2
  ports:
    - { name: grpc, port: 50051 }
