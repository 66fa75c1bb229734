apiVersion: 1
providers:
  - name: cstr-hil
    type: file
    options:
      path: /etc/cstr-hil/dashboards
