global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml
  - compose-alerts.yml

scrape_configs:
  - job_name: tidemark
    # Tidemark's series say which of the pipeline's jobs they are about in `job`. Keep that.
    honor_labels: true
    # Docker's DNS gives an address for each running copy of a service, and each becomes a target.
    dns_sd_configs:
      - type: A
        port: 9464
        refresh_interval: 5s
        names: [generator, collector, transformer, aggregator, joiner, detector, clickhouse-sink, exporter, api]
    relabel_configs:
      - source_labels: [__meta_dns_name]
        target_label: service
      # Such as aggregator/172.18.0.7:9464, so that an alert on a copy names its service.
      - source_labels: [service, __address__]
        separator: /
        target_label: instance
