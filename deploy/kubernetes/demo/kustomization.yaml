# The base, and a generator that feeds it made-up ad events. Never point it at real topics.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../base
  - generator
