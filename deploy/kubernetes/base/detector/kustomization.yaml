apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [../../worker]
nameSuffix: -detector
labels:
  - pairs: { app.kubernetes.io/component: detector }
    includeSelectors: true
patches:
  - target: { kind: StatefulSet }
    patch: |
      - { op: add, path: /spec/template/spec/containers/0/command, value: [tidemark-detector] }
