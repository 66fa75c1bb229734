apiVersion: 1
datasources:
  - name: Prometheus
    uid: cstr-hil-prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData:
      timeInterval: 1s
