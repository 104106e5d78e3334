# `promtool test rules compose-alerts.test.yml`.
rule_files: [compose-alerts.yml]
evaluation_interval: 1m

tests:
  - name: a service that never ran, has stopped or keeps crashing, but not one that is recreated or has a copy left
    interval: 1m
    input_series:
      - { series: 'up{job="tidemark", service="joiner", instance="a"}', values: "1 stale" }
      - { series: 'up{job="tidemark", service="detector", instance="b"}', values: "1 0 stale 0" }
      - { series: 'up{job="tidemark", service="api", instance="c"}', values: "1 stale" }
      - { series: 'up{job="tidemark", service="api", instance="d"}', values: "_ _ 1 1" }
      - { series: 'up{job="tidemark", service="aggregator", instance="e"}', values: "1 stale" }
      - { series: 'up{job="tidemark", service="aggregator", instance="f"}', values: "1x3" }
      - { series: 'up{job="tidemark", service="generator", instance="g"}', values: "1x3" }
      - { series: 'up{job="tidemark", service="collector", instance="h"}', values: "1x3" }
      - { series: 'up{job="tidemark", service="transformer", instance="i"}', values: "1x3" }
      - { series: 'up{job="tidemark", service="clickhouse-sink", instance="j"}', values: "1x3" }
    alert_rule_test:
      - eval_time: 3m
        alertname: TidemarkServiceDown
        exp_alerts:
          - exp_labels: { severity: critical, job: tidemark, service: exporter }
            exp_annotations: { summary: "No copy of exporter answers. See `docker compose logs exporter`." }
          - exp_labels: { severity: critical, job: tidemark, service: joiner }
            exp_annotations: { summary: "No copy of joiner answers. See `docker compose logs joiner`." }
          - exp_labels: { severity: critical, job: tidemark, service: detector }
            exp_annotations: { summary: "No copy of detector answers. See `docker compose logs detector`." }
