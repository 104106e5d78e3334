# A stopped container leaves Docker's DNS, and so has no `up` series for the rule in alerts.yml to find.
groups:
  - name: tidemark-compose
    rules:
      # The last line keeps the two minutes running while a copy that crashes at its start comes and goes.
      - alert: TidemarkServiceDown
        expr: |
          absent(up{job="tidemark", service="generator"})
          or absent(up{job="tidemark", service="collector"})
          or absent(up{job="tidemark", service="transformer"})
          or absent(up{job="tidemark", service="aggregator"})
          or absent(up{job="tidemark", service="joiner"})
          or absent(up{job="tidemark", service="detector"})
          or absent(up{job="tidemark", service="clickhouse-sink"})
          or absent(up{job="tidemark", service="exporter"})
          or absent(up{job="tidemark", service="api"})
          or max by (job, service) (up{job="tidemark"}) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No copy of {{ $labels.service }} answers. See `docker compose logs {{ $labels.service }}`."
