apiVersion: 1
providers:
  - name: swcpd
    type: file
    options:
      path: /etc/grafana/dashboards
