# Grafana logs an error if this folder is missing. The alerts are Prometheus's.
apiVersion: 1
