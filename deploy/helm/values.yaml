# docs/kubernetes.md explains these. Change the first two with `helm upgrade`, while the cache serves.

shards: 1
# Whether each shard has a standby, which doubles the number of pods.
standbys: false
# Lets an upgrade to fewer shards go on although not all entries will fit.
acceptEvictions: false

# Build it with deploy/Dockerfile, and push it to your registry.
image: warmcache:0.1.0
imagePullSecrets: []

# For each pod. The server stays under the memory limit, and gives the cache what it can of that.
resources:
  requests: { cpu: "1", memory: 2Gi }
  limits: { memory: 2Gi }
storage:
  # Room for four snapshots, and the journal since the oldest.
  size: 10Gi
  # Empty for the cluster's default.
  className: ""
journal: write
# More flags for `warmcache serve`, such as --max-bytes=8GiB or --cache=pages.
args: []

# A Secret with the keys `data` and `admin`. If this is empty, the chart makes one with random tokens.
tokenSecret: ""
tls:
  # A Secret with tls.crt, tls.key and ca.crt. The certificate must have the name RELEASE.NAMESPACE.svc.
  secret: ""
  # Callers must show a certificate from that CA too.
  mutual: false

nodeSelector: {}
tolerations: []
podAnnotations: {}
