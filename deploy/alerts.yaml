# Prometheus alerting rules for a server with --metrics-listen. Name this file under rule_files.
# The times suit the default flags and the stop time-out in deploy/. Add an alert on `up` for your job.
# Rules on a cache's own metrics fire for each cache. Only a named one has the label `cache`.
groups:
  - name: warmcache
    rules:
      - alert: WarmcacheRefusingWrites
        expr: warmcache_journal_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The journal of the cache {{ or $labels.cache "default" }} cannot be written, so its writes are refused. Check the disk.
      - alert: WarmcacheNearlyOutOfMemory
        expr: warmcache_resident_bytes / warmcache_memory_limit_bytes > 0.95
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Shedding entries no longer frees enough. Raise the limit.
      - alert: WarmcacheNotServing
        expr: warmcache_serving == 0 and warmcache_forwarding == 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: The node is stuck starting or stopping. Read its log.
      # A node that is still loading its files waits too, but has no caches to report on yet.
      - alert: WarmcacheNoPrimary
        expr: warmcache_cluster_role{role="waiting"} and on (job, instance) warmcache_hits_total
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A node of the cluster {{ $labels.cluster }} can get no call answered. `warmcache cluster status` gives the cause.
      - alert: WarmcacheNoStandby
        expr: warmcache_standby_in_sync == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The primary has no standby, so losing it would lose the cache. Start another node, or read that node's log.
      - alert: WarmcacheScaleStuck
        expr: warmcache_cluster_slots_to_move > 0 and changes(warmcache_cluster_slots_to_move[5m]) == 0
        for: 25m
        labels: { severity: warning }
        annotations:
          summary: Slots should move between shards, and none has for half an hour. `warmcache cluster status` gives the cause.
      - alert: WarmcacheStandbySlow
        expr: avg_over_time(warmcache_standby_lag_seconds[5m]) > 0.05 or increase(warmcache_standby_drops_total[30m]) > 2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The standby delays writes, or keeps being dropped. Check its machine and the network.
      - alert: WarmcacheCoordinatorFailing
        expr: warmcache_coordinator_failing == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The cluster's record cannot be used, so losing either node would stop all calls. `warmcache cluster status` gives the cause.
      - alert: WarmcacheFailedOver
        expr: increase(warmcache_failovers_total[10m]) > 0
        labels: { severity: info }
        annotations:
          summary: A primary was lost, and this node has taken over.
      - alert: WarmcacheSavesFailing
        expr: warmcache_snapshot_failing == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Saves of the cache {{ or $labels.cache "default" }} fail, so a restart would be stale or cold. `warmcache stats` gives the cause.
      # An idle cache is not saved, so this needs writes that are over five minutes old.
      - alert: WarmcacheSnapshotOld
        expr: warmcache_snapshot_age_seconds > 900 and increase(warmcache_writes_total[5m] offset 5m) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The cache {{ or $labels.cache "default" }} has changed, and has not been saved for 15 minutes.
      - alert: WarmcacheSavesSlow
        expr: warmcache_snapshot_duration_seconds > 40
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: A save of the cache {{ or $labels.cache "default" }} takes a third of the 120 s that a stop is given, so the last one may be killed.
      - alert: WarmcacheRefusingClients
        expr: increase(warmcache_limit_refusals_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Clients are being turned away at the limit on {{ $labels.limit }}.
      - alert: WarmcacheClientStalled
        expr: increase(warmcache_stalls_ended_total[5m]) > 0
        labels: { severity: info }
        annotations:
          summary: A client has stopped reading. The log names it.
      - alert: WarmcacheLogDropped
        expr: increase(warmcache_log_dropped_lines_total[5m]) > 0
        labels: { severity: info }
        annotations:
          summary: Log lines are being dropped, because nothing reads standard error.
      - alert: WarmcacheHitRateFalling
        expr: |
          rate(warmcache_hits_total[1h] offset 1h)
            / (rate(warmcache_hits_total[1h] offset 1h) + rate(warmcache_misses_total[1h] offset 1h))
          - rate(warmcache_hits_total[10m])
            / (rate(warmcache_hits_total[10m]) + rate(warmcache_misses_total[10m]))
          > 0.1 and rate(warmcache_evictions_total[10m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The hit rate of the cache {{ or $labels.cache "default" }} has fallen by ten points while entries are evicted. Run `warmcache advise`.
