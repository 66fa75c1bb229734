global:
  scrape_interval: 1s
  evaluation_interval: 5s

rule_files: [alerts.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

# The rules and dashboards rely on these two job names.
scrape_configs:
  - job_name: cstr-plant
    static_configs:
      - targets: ["plant:8081"]
  - job_name: cstr-controller
    static_configs:
      - targets: ["controller:8080"]
