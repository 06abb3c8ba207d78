apiVersion: v1
kind: Service
metadata:
  name: swcpd
  labels:
    app.kubernetes.io/name: swcpd
spec:
  clusterIP: None
  publishNotReadyAddresses: true # A worker that is not ready says why.
  selector:
    app.kubernetes.io/name: swcpd
  ports:
    - name: http
      port: 9464
      targetPort: http
