# What every service shares. Each folder in base/ adds a name, a command and its sizes.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - statefulset.yaml
  - autoscaler.yaml
