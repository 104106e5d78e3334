apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [../../worker]
nameSuffix: -generator
labels:
  - pairs: { app.kubernetes.io/component: generator }
    includeSelectors: true
patches:
  - target: { kind: StatefulSet }
    patch: |
      - op: add
        path: /spec/template/spec/containers/0/command
        value: [tidemark-generator, ads, --backfill=70m, --incident=click-flood, --incident-at=-15m]
  # It reads nothing, so it has no lag to scale on.
  - patch: |
      $patch: delete
      apiVersion: autoscaling/v2
      kind: HorizontalPodAutoscaler
      metadata: { name: tidemark }
