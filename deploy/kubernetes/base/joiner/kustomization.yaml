apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [../../worker]
nameSuffix: -joiner
labels:
  - pairs: { app.kubernetes.io/component: joiner }
    includeSelectors: true
patches:
  - target: { kind: StatefulSet }
    patch: |
      - { op: add, path: /spec/template/spec/containers/0/command, value: [tidemark-joiner] }
      # Its state grows with the event rate.
      - { op: replace, path: /spec/template/spec/containers/0/resources/requests/memory, value: 1Gi }
