# The dashboard and the query API. TIDEMARK_API_TOKEN and TIDEMARK_REDIS_URL go in the Secret `tidemark`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [../../worker]
nameSuffix: -api
labels:
  - pairs: { app.kubernetes.io/component: api }
    includeSelectors: true
patches:
  - target: { kind: StatefulSet }
    patch: |
      - { op: add, path: /spec/template/spec/containers/0/command, value: [tidemark-api] }
      - { op: add, path: /spec/replicas, value: 2 }
  # It is in no consumer group, so it has no lag to scale on.
  - patch: |
      $patch: delete
      apiVersion: autoscaling/v2
      kind: HorizontalPodAutoscaler
      metadata: { name: tidemark }
