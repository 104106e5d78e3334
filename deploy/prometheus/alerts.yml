# Stores and exports of alerts and rejects are quiet on a good day, so the rules on silence leave them out.
groups:
  - name: tidemark
    rules:
      - alert: TidemarkServiceDown
        expr: up{job="tidemark"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. The end of its log says why it stopped."

      # A backlog that is being worked off needs nobody.
      - alert: TidemarkFallingBehind
        expr: |
          sum by (job, step) (tidemark_consumer_lag_records) > 10000
          and sum by (job, step) (tidemark_consumer_lag_records)
            >= sum by (job, step) (tidemark_consumer_lag_records offset 5m)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.step }} step of {{ $labels.job }} is behind and not catching up. Add copies."

      # Copy by copy, since each holds the watermark of its own partitions.
      - alert: TidemarkWatermarkStalled
        expr: |
          count by (job) (
            changes(tidemark_watermark_timestamp_seconds{job!~"(store|export)\\..*"}[10m]) == 0
            and on (job, instance) increase(tidemark_rows_in_total[5m]) > 0
          )
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.job }} reads rows but closes no window. Look for a stuck partition or clock."

      - alert: TidemarkNoInput
        expr: sum by (job) (increase(tidemark_rows_in_total{job!~"(store|export)\\..*"}[10m])) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }} has read nothing for 15 minutes. Look at what feeds it."

      - alert: TidemarkDeadLetters
        expr: sum by (job) (increase(tidemark_rows_total{outcome="rejected"}[5m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }} is rejecting records. The reasons are in dead_letters."

      - alert: TidemarkLateEvents
        expr: sum by (job) (increase(tidemark_rows_total{outcome="late"}[5m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "Rows reach {{ $labels.job }} too late to count. They are in late_events."

      - alert: TidemarkRetrying
        expr: sum by (job) (increase(tidemark_retries_total[2m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }} has been retrying for 5 minutes. Its /readyz and log say what fails."

      # A refused post is in no topic and no dead letter. A probe's GET gets 405, which is left out.
      - alert: TidemarkPostsRefused
        expr: |
          sum by (listener, status) (
            increase(tidemark_listener_requests_total{listener=~"collect\\..*", status!~"200|405|499"}[5m])
          ) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.listener }} is refusing posts with {{ $labels.status }}. Its log says why."

      - alert: TidemarkListenerFull
        expr: sum by (instance, listener) (increase(tidemark_listener_full_total[5m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.listener }} on {{ $labels.instance }} ran out of connections. Its log names the limit."
