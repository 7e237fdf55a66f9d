apiVersion: 1
providers:
  - name: selfopt
    type: file
    options:
      path: /etc/grafana/dashboards
