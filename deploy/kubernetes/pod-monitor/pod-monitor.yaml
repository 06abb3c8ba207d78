apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: swcpd
spec:
  jobLabel: app.kubernetes.io/name # The alerts expect a job whose name starts with swcpd.
  selector:
    matchLabels:
      app.kubernetes.io/name: swcpd
  podMetricsEndpoints:
    - port: http
      interval: 15s
