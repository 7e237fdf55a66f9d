apiVersion: 1
datasources:
  - name: selfopt
    uid: selfopt-prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    jsonData:
      timeInterval: 5s  # Prometheus's scrape_interval
