# Every service, running pipelines/ads.toml, for a Kafka and a ClickHouse that you run. See docs/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - service.yaml
  - api-service.yaml
  - collector-service.yaml
  - collector
  - transformer
  - aggregator
  - joiner
  - detector
  - clickhouse-sink
  - exporter
  - api

configMapGenerator:
  - name: tidemark
    literals:
      - TIDEMARK_PIPELINE=/etc/tidemark/pipelines/ads.toml
      - TIDEMARK_BROKERS=kafka:9092
      - TIDEMARK_CLICKHOUSE_URL=http://clickhouse:8123
      - TIDEMARK_LISTEN=0.0.0.0:9464
      - TIDEMARK_LOG_FORMAT=json
