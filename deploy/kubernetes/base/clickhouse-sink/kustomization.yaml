apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [../../worker]
nameSuffix: -clickhouse-sink
labels:
  - pairs: { app.kubernetes.io/component: clickhouse-sink }
    includeSelectors: true
patches:
  - target: { kind: StatefulSet }
    patch: |
      - { op: add, path: /spec/template/spec/containers/0/command, value: [tidemark-clickhouse-sink] }
