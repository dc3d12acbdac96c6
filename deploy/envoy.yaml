# Envoy before three warmcache nodes, each started with --require-slot. See docs/nodes.md.
static_resources:
  listeners:
    - name: warmcache
      address:
        socket_address: { address: 127.0.0.1, port_value: 50050 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: warmcache
                codec_type: HTTP2
                # Pipelines stay open, and may be idle for long.
                stream_idle_timeout: 0s
                http2_protocol_options: &streams
                  # A client opens one pipeline for each slot.
                  max_concurrent_streams: 4096
                  initial_stream_window_size: 1048576
                  # The largest there is. Clients share a connection to each node, and a smaller
                  # window would let one's unread streams hold up all the others.
                  initial_connection_window_size: 2147483647
                  # Without pings, a peer that vanishes would keep its streams for ever.
                  connection_keepalive: { interval: 10s, timeout: 10s }
                route_config:
                  virtual_hosts:
                    - name: warmcache
                      domains: ["*"]
                      routes:
                        # No retry policy: a repeated write could undo a later one.
                        - match:
                            prefix: /warmcache.v1.CacheService/
                            headers:
                              - name: warmcache-slot
                                present_match: true
                          route:
                            cluster: warmcache
                            timeout: 0s
                            hash_policy:
                              - header: { header_name: warmcache-slot }
                        # Any node can describe the API.
                        - match: { prefix: /grpc.reflection. }
                          route: { cluster: warmcache, timeout: 0s }
                        # Without the header, Envoy would pick a node at random.
                        - match: { prefix: / }
                          direct_response:
                            status: 400
                            body:
                              inline_string: "the proxy needs a warmcache-slot header; for Watch and AdminService, call the nodes"
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: warmcache
      # Fixed addresses. With DNS, a name that stops resolving takes its node off the ring.
      type: STATIC
      connect_timeout: 1s
      lb_policy: RING_HASH
      ring_hash_lb_config: { minimum_ring_size: 65536 }
      # Envoy builds the ring from the healthy nodes, unless the cluster is in panic: then from all.
      # With this and the overprovisioning factor below, any unhealthy node means panic, so the
      # ring never changes and a node that is down makes only its own slots unavailable.
      common_lb_config:
        healthy_panic_threshold: { value: 100 }
      load_assignment:
        cluster_name: warmcache
        # At the default of 140, a cluster with 72% of its nodes healthy never panics.
        policy: { overprovisioning_factor: 100 }
        endpoints:
          - lb_endpoints:
              # The hash_key places a node on the ring, so its address can change.
              - metadata: { filter_metadata: { envoy.lb: { hash_key: node-0 } } }
                endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50051 } } }
              - metadata: { filter_metadata: { envoy.lb: { hash_key: node-1 } } }
                endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50052 } } }
              - metadata: { filter_metadata: { envoy.lb: { hash_key: node-2 } } }
                endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50053 } } }
      # These feed Envoy's statistics and alerts. They do not steer traffic.
      health_checks:
        - grpc_health_check: {}
          timeout: 1s
          interval: 1s
          no_traffic_interval: 1s
          unhealthy_threshold: 2
          healthy_threshold: 1
      # The default of 1,024 requests is four clients' pipelines.
      circuit_breakers:
        thresholds:
          - { max_requests: 1000000, max_pending_requests: 1000000 }
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options: *streams
