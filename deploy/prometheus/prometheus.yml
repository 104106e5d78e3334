global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: tidemark
    # Tidemark's series say which of the pipeline's jobs they are about in `job`. Keep that.
    honor_labels: true
    static_configs:
      - targets:
          - generator:9464
          - collector:9464
          - transformer:9464
          - aggregator:9464
          - joiner:9464
          - detector:9464
          - clickhouse-sink:9464
          - exporter:9464
          - api:9464
