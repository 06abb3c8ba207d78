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
---
# The metrics name devices. The kubelet's probes and `kubectl port-forward` are not affected.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: swcpd
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: swcpd
  ingress:
    - from:
        - namespaceSelector: # Prometheus.
            matchLabels: {kubernetes.io/metadata.name: monitoring}
