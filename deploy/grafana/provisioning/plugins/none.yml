# Grafana logs an error if this folder is missing. The dashboards need no plugin.
apiVersion: 1
