# Envoy before the nodes of a cluster, for callers that take one address. See docs/nodes.md.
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
                        # Any node answers any call. No retry policy: a repeated write could undo a later one.
                        - match: { prefix: / }
                          route: { cluster: warmcache, timeout: 0s }
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: warmcache
      # A name may stand for many nodes. The list need not be whole, nor change with a scale.
      type: STRICT_DNS
      connect_timeout: 1s
      load_assignment:
        cluster_name: warmcache
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50051 } } }
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50052 } } }
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50053 } } }
      # One healthy node is enough.
      common_lb_config:
        healthy_panic_threshold: { value: 0 }
      health_checks:
        - grpc_health_check: {}
          timeout: 1s
          interval: 1s
          no_traffic_interval: 1s
          unhealthy_threshold: 1
          healthy_threshold: 1
      circuit_breakers:
        thresholds:
          - { max_requests: 1000000, max_pending_requests: 1000000 }
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options: *streams
