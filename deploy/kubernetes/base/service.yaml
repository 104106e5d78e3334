# Names the pods for their StatefulSets and for Prometheus. No service calls another.
apiVersion: v1
kind: Service
metadata:
  name: tidemark
  labels:
    app.kubernetes.io/name: tidemark
spec:
  clusterIP: None
  # A copy that is not ready has the metrics most worth scraping.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: tidemark
  ports:
    - name: metrics
      port: 9464
      targetPort: metrics
