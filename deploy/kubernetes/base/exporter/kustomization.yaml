# Idle until the pipeline has an [export]. A pod has no lasting disk: use s3:// paths, or mount a volume.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [../../worker]
nameSuffix: -exporter
labels:
  - pairs: { app.kubernetes.io/component: exporter }
    includeSelectors: true
patches:
  - target: { kind: StatefulSet }
    patch: |
      - { op: add, path: /spec/template/spec/containers/0/command, value: [tidemark-exporter] }
