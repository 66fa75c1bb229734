# `docker compose up` needs nothing edited. To change something, copy .env.example to .env.

x-service: &service
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "3" }

x-cstr-hil: &cstr-hil
  <<: *service
  build:
    context: .
    dockerfile: deploy/docker/Dockerfile
  init: true
  # For --realtime. They are low unless asked for, since not every Docker may raise them.
  ulimits:
    rtprio: ${CSTR_HIL_RTPRIO:-0}
    memlock: ${CSTR_HIL_MEMLOCK:-65536}
  read_only: true
  tmpfs: [/tmp]
  volumes:
    - state:/state
    - ${CSTR_HIL_FOLDER:-./deploy/scenarios}:/scenarios:ro
  environment:
    CSTR_HIL_SCENARIO: ${CSTR_HIL_SCENARIO:-vdv-seom}
    CSTR_HIL_PROTOCOL: ${CSTR_HIL_PROTOCOL:-opcua}
    CSTR_HIL_OPTIONS: ${CSTR_HIL_OPTIONS:-}
    CSTR_HIL_HOST: ${CSTR_HIL_HOST:-127.0.0.1}
    CSTR_HIL_USERS: ${CSTR_HIL_USERS:-}
    CSTR_HIL_ALLOW_INSECURE: ${CSTR_HIL_ALLOW_INSECURE:-false}
    CSTR_HIL_PLANT_USER: ${CSTR_HIL_PLANT_USER:-}
    CSTR_HIL_PLANT_PASSWORD: ${CSTR_HIL_PLANT_PASSWORD:-}

x-health: &health
  interval: 5s
  timeout: 10s
  retries: 3
  start_period: 3m

x-plant: &plant
  <<: *cstr-hil
  hostname: plant
  ports:
    - "${CSTR_HIL_HOST:-127.0.0.1}:${CSTR_HIL_PLANT_OPCUA_PORT:-4840}:4840"
    - "${CSTR_HIL_HOST:-127.0.0.1}:${CSTR_HIL_PLANT_MODBUS_PORT:-5020}:5020"
    - "${CSTR_HIL_HOST:-127.0.0.1}:${CSTR_HIL_PLANT_HTTP_PORT:-8081}:8081"
  healthcheck:
    <<: *health
    test: [CMD, python, -S, /opt/cstr-hil/healthcheck.py, "8081"]

services:
  plant:
    <<: *plant
    command: [plant, --wait-for-controller]

  # For your own PLC: `docker compose up plant-only`. Its time runs from the start.
  plant-only:
    <<: *plant
    profiles: [plant-only]
    command: [plant]
    networks:
      default:
        aliases: [plant]

  controller:
    <<: *cstr-hil
    hostname: controller
    command: [controller]
    depends_on:
      plant: { condition: service_healthy }
    ports:
      - "${CSTR_HIL_HOST:-127.0.0.1}:${CSTR_HIL_CONTROLLER_OPCUA_PORT:-4841}:4841"
      - "${CSTR_HIL_HOST:-127.0.0.1}:${CSTR_HIL_CONTROLLER_MODBUS_PORT:-5021}:5021"
      - "${CSTR_HIL_HOST:-127.0.0.1}:${CSTR_HIL_CONTROLLER_HTTP_PORT:-8080}:8080"
    healthcheck:
      <<: *health
      test: [CMD, python, -S, /opt/cstr-hil/healthcheck.py, "8080"]

  prometheus:
    <<: *service
    image: prom/prometheus:v2.53.4
    command:
      - --config.file=/etc/cstr-hil/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.size=2GB
    volumes:
      - ./deploy/prometheus:/etc/cstr-hil:ro
      - prometheus:/prometheus
    # It has no logins, so it stays on loopback whatever CSTR_HIL_HOST says.
    ports: ["127.0.0.1:${CSTR_HIL_PROMETHEUS_PORT:-9090}:9090"]
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -Y, "off", -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

  alertmanager:
    <<: *service
    image: prom/alertmanager:v0.28.1
    entrypoint: [sh, /etc/cstr-hil/start.sh, /bin/alertmanager]
    # With an empty address it looks for no other Alertmanagers.
    command: [--storage.path=/alertmanager, --cluster.listen-address=]
    read_only: true
    tmpfs: [/tmp]
    volumes:
      - ./deploy/alertmanager:/etc/cstr-hil:ro
      - alertmanager:/alertmanager
    environment:
      CSTR_HIL_ALERT_WEBHOOK: ${CSTR_HIL_ALERT_WEBHOOK:-}
      CSTR_HIL_ALERT_MAIL_TO: ${CSTR_HIL_ALERT_MAIL_TO:-}
      CSTR_HIL_ALERT_MAIL_FROM: ${CSTR_HIL_ALERT_MAIL_FROM:-}
      CSTR_HIL_ALERT_MAIL_SERVER: ${CSTR_HIL_ALERT_MAIL_SERVER:-}
      CSTR_HIL_ALERT_MAIL_USER: ${CSTR_HIL_ALERT_MAIL_USER:-}
      CSTR_HIL_ALERT_MAIL_PASSWORD: ${CSTR_HIL_ALERT_MAIL_PASSWORD:-}
      CSTR_HIL_ALERT_MAIL_TLS: ${CSTR_HIL_ALERT_MAIL_TLS:-true}
    # Whoever reaches it can silence the alerts, so it stays on loopback too.
    ports: ["127.0.0.1:${CSTR_HIL_ALERTMANAGER_PORT:-9093}:9093"]
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -Y, "off", -O, /dev/null, "http://127.0.0.1:9093/-/ready"]

  # No volume: Grafana takes its admin password only when it makes a new database.
  grafana:
    <<: *service
    image: grafana/grafana:11.6.3
    entrypoint: [sh, /etc/cstr-hil/start.sh, /run.sh]
    volumes: ["./deploy/grafana:/etc/cstr-hil:ro"]
    environment:
      CSTR_HIL_HOST: ${CSTR_HIL_HOST:-127.0.0.1}
      CSTR_HIL_ALLOW_INSECURE: ${CSTR_HIL_ALLOW_INSECURE:-false}
      CSTR_HIL_GRAFANA_PASSWORD: ${CSTR_HIL_GRAFANA_PASSWORD:-}
      GF_PATHS_PROVISIONING: /etc/cstr-hil/provisioning
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/cstr-hil/dashboards/loop.json
      GF_DASHBOARDS_MIN_REFRESH_INTERVAL: 1s
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    depends_on: [prometheus]
    ports: ["${CSTR_HIL_HOST:-127.0.0.1}:${CSTR_HIL_GRAFANA_PORT:-3000}:3000"]
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -Y, "off", -O, /dev/null, "http://127.0.0.1:3000/api/health"]

volumes:
  state:
  prometheus:
  alertmanager:
