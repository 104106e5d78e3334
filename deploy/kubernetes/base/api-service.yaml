# The dashboard and the query API, inside the cluster.
apiVersion: v1
kind: Service
metadata:
  name: tidemark-api
spec:
  selector:
    app.kubernetes.io/name: tidemark
    app.kubernetes.io/component: api
  ports:
    - name: http
      port: 8080
      targetPort: metrics
