apiVersion: v2
name: warmcache
description: A cache that comes back warm
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
