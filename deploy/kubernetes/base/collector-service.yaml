# For a [collect] job with listen = "0.0.0.0:8090", inside the cluster.
apiVersion: v1
kind: Service
metadata:
  name: tidemark-collector
spec:
  selector:
    app.kubernetes.io/name: tidemark
    app.kubernetes.io/component: collector
  ports:
    - name: collect
      port: 8090
      targetPort: collect
