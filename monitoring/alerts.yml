# Prometheus's alert rules for `zublk metrics`. Name this file under `rule_files` in prometheus.yml.
groups:
  - name: zublk
    rules:
      - alert: ZublkPoolDown
        expr: zublk_pool_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The server of the pool {{ $labels.pool }} does not answer"
      - alert: ZublkPoolSuspended
        expr: zublk_pool_state{state="SUSPENDED"} == 1
        labels: {severity: critical}
        annotations:
          summary: "The pool {{ $labels.pool }} is suspended, and serves no I/O"
      - alert: ZublkDataErrors
        expr: zublk_pool_data_errors > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} blocks of the pool {{ $labels.pool }} cannot be read"
      - alert: ZublkMemberOutOfUse
        expr: zublk_vdev_state{type=~"disk|file", state!="ONLINE"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.vdev }} in the pool {{ $labels.pool }} is {{ $labels.state }}"
      - alert: ZublkMemberErrors
        expr: >-
          increase(zublk_vdev_read_errors_total{type=~"disk|file"}[1h])
          + increase(zublk_vdev_write_errors_total{type=~"disk|file"}[1h])
          + increase(zublk_vdev_checksum_errors_total{type=~"disk|file"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.vdev }} in the pool {{ $labels.pool }} has had errors in the last hour"
      - alert: ZublkPoolNearlyFull
        expr: zublk_pool_allocated_bytes / zublk_pool_size_bytes > 0.85
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The pool {{ $labels.pool }} is {{ $value | humanizePercentage }} full"
      - alert: ZublkScrubOverdue
        expr: time() - zublk_pool_scan_end_timestamp_seconds > 45 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The pool {{ $labels.pool }} has had no scrub or resilver for 45 days"
      # Also after a scrub that was stopped or paused, since the pool keeps only its last scan.
      - alert: ZublkNeverScrubbed
        expr: >-
          zublk_pool_up == 1
          unless on(instance, pool) zublk_pool_scan_end_timestamp_seconds
          unless on(instance, pool) zublk_pool_activity_running{activity=~"scrub|resilver"} == 1
          unless on(instance, pool) (time() - zublk_pool_creation_timestamp_seconds < 45 * 86400)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The pool {{ $labels.pool }} is over 45 days old, and has no finished scrub on record"
