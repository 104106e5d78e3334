# `promtool test rules alerts.test.yml`. Each case holds a series that must fire and one that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a service that stays down, but not one that restarts
    interval: 1m
    input_series:
      - { series: 'up{job="tidemark", instance="joiner:9464"}', values: "1 0 0 0" }
      - { series: 'up{job="tidemark", instance="detector:9464"}', values: "1 1 1 0" }
    alert_rule_test:
      - eval_time: 3m
        alertname: TidemarkServiceDown
        exp_alerts:
          - exp_labels: { severity: critical, job: tidemark, instance: "joiner:9464" }
            exp_annotations: { summary: "joiner:9464 does not answer. The end of its log says why it stopped." }

  - name: lag that grows over two copies, but not a small one or a backlog that shrinks
    interval: 1m
    input_series:
      - { series: 'tidemark_consumer_lag_records{job="grows", step="read", instance="a"}', values: "6000+100x12" }
      - { series: 'tidemark_consumer_lag_records{job="grows", step="read", instance="b"}', values: "6000+100x12" }
      - { series: 'tidemark_consumer_lag_records{job="small", step="read"}', values: "100+10x12" }
      - { series: 'tidemark_consumer_lag_records{job="shrinks", step="read"}', values: "900000-1000x12" }
    alert_rule_test:
      - eval_time: 12m
        alertname: TidemarkFallingBehind
        exp_alerts:
          - exp_labels: { severity: warning, job: grows, step: read }
            exp_annotations: { summary: "The read step of grows is behind and not catching up. Add copies." }

  - name: a watermark that stands while rows arrive, and a job with no rows
    interval: 1m
    input_series:
      - { series: 'tidemark_watermark_timestamp_seconds{job="stuck", instance="a"}', values: "1000+0x20" }
      - { series: 'tidemark_rows_in_total{job="stuck", instance="a"}', values: "0+500x20" }
      - { series: 'tidemark_watermark_timestamp_seconds{job="well", instance="a"}', values: "1000+60x20" }
      - { series: 'tidemark_rows_in_total{job="well", instance="a"}', values: "0+500x20" }
      - { series: 'tidemark_watermark_timestamp_seconds{job="well", instance="spare"}', values: "0+0x20" }
      - { series: 'tidemark_rows_in_total{job="well", instance="spare"}', values: "0+0x20" }
      - { series: 'tidemark_watermark_timestamp_seconds{job="silent", instance="a"}', values: "1000+0x20" }
      - { series: 'tidemark_rows_in_total{job="silent", instance="a"}', values: "500+0x20" }
      - { series: 'tidemark_rows_in_total{job="store.dead_letters", instance="a"}', values: "0+0x20" }
    alert_rule_test:
      - eval_time: 20m
        alertname: TidemarkWatermarkStalled
        exp_alerts:
          - exp_labels: { severity: critical, job: stuck }
            exp_annotations: { summary: "stuck reads rows but closes no window. Look for a stuck partition or clock." }
      - eval_time: 20m
        alertname: TidemarkNoInput
        exp_alerts:
          - exp_labels: { severity: warning, job: silent }
            exp_annotations: { summary: "silent has read nothing for 15 minutes. Look at what feeds it." }

  - name: one reject and one late row, until they are five minutes old
    interval: 1m
    input_series:
      - { series: 'tidemark_rows_total{job="clean", outcome="rejected"}', values: "0 0 1+0x10" }
      - { series: 'tidemark_rows_total{job="sums", outcome="late"}', values: "0 0 1+0x10" }
      - { series: 'tidemark_rows_total{job="other", outcome="duplicate"}', values: "0+9x12" }
    alert_rule_test:
      - eval_time: 3m
        alertname: TidemarkDeadLetters
        exp_alerts:
          - exp_labels: { severity: warning, job: clean }
            exp_annotations: { summary: "clean is rejecting records. The reasons are in dead_letters." }
      - eval_time: 3m
        alertname: TidemarkLateEvents
        exp_alerts:
          - exp_labels: { severity: warning, job: sums }
            exp_annotations: { summary: "Rows reach sums too late to count. They are in late_events." }
      - { eval_time: 10m, alertname: TidemarkDeadLetters, exp_alerts: [] }
      - { eval_time: 10m, alertname: TidemarkLateEvents, exp_alerts: [] }

  - name: retries that go on, but not a burst
    interval: 1m
    input_series:
      - { series: 'tidemark_retries_total{job="store.raw"}', values: "0+4x10" }
      - { series: 'tidemark_retries_total{job="store.sums"}', values: "0+0x8 7 7" }
    alert_rule_test:
      - eval_time: 10m
        alertname: TidemarkRetrying
        exp_alerts:
          - exp_labels: { severity: warning, job: store.raw }
            exp_annotations: { summary: "store.raw has been retrying for 5 minutes. Its /readyz and log say what fails." }

  - name: one refused post until it is five minutes old, but not good posts, probes or the API's errors
    interval: 1m
    input_series:
      - { series: 'tidemark_listener_requests_total{listener="collect.posts", status="413"}', values: "0 0 1+0x10" }
      - { series: 'tidemark_listener_requests_total{listener="collect.posts", status="401"}', values: "0+0x12" }
      - { series: 'tidemark_listener_requests_total{listener="collect.posts", status="200"}', values: "0+900x12" }
      - { series: 'tidemark_listener_requests_total{listener="collect.posts", status="405"}', values: "0+4x12" }
      - { series: 'tidemark_listener_requests_total{listener="api", status="400"}', values: "0+4x12" }
    alert_rule_test:
      - eval_time: 3m
        alertname: TidemarkPostsRefused
        exp_alerts:
          - exp_labels: { severity: warning, listener: collect.posts, status: "413" }
            exp_annotations: { summary: "collect.posts is refusing posts with 413. Its log says why." }
      - { eval_time: 10m, alertname: TidemarkPostsRefused, exp_alerts: [] }

  - name: a listener that has just been full, but not one that was long ago
    interval: 1m
    input_series:
      - { series: 'tidemark_listener_full_total{listener="collect.feed", instance="a"}', values: "0+0x8 1 1" }
      - { series: 'tidemark_listener_full_total{listener="api", instance="b"}', values: "0 700+0x9" }
    alert_rule_test:
      - eval_time: 10m
        alertname: TidemarkListenerFull
        exp_alerts:
          - exp_labels: { severity: warning, listener: collect.feed, instance: a }
            exp_annotations: { summary: "collect.feed on a ran out of connections. Its log names the limit." }
