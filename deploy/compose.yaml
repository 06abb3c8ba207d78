# A whole pipeline on one machine:  docker compose -f deploy/compose.yaml up --build
#   Console       http://localhost:8464
#   Grafana       http://localhost:3000
#   Worker        http://localhost:9464
#   Prometheus    http://localhost:9090
#   Alertmanager  http://localhost:9093
#   Kafka         localhost:9092
name: swcpd

x-swcpd: &swcpd
  build: ..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  depends_on:
    kafka:
      condition: service_healthy

services:
  kafka:
    image: apache/kafka:4.4.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:19093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:19093
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_LOG_RETENTION_HOURS: 24
      # One broker can hold one replica only. Transactions do not start without these.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 15s
      timeout: 15s
      start_period: 60s

  worker:
    <<: *swcpd
    command: [run]
    ports: ["127.0.0.1:9464:9464"]
    stop_grace_period: 30s
    environment:
      SWCPD_BOOTSTRAP_SERVERS: kafka:19092
      SWCPD_WORKER_ID: worker-0
      # For each device. A fleet of 1,000 may then raise about three false events a day.
      SWCPD_FALSE_ALARM_EVERY: 365d
      SWCPD_CONSOLE_URL: &console-url http://localhost:8464

  console:
    <<: *swcpd
    command: [console]
    volumes: ["console:/var/lib/swcpd"]
    tmpfs: [/tmp] # For SQLite's large sorts.
    environment:
      SWCPD_BOOTSTRAP_SERVERS: kafka:19092
      SWCPD_HTTP_PORT: 8464
      SWCPD_CONSOLE_URL: *console-url
      SWCPD_DATABASE: /var/lib/swcpd/console.db
      SWCPD_ALERTMANAGER: http://alertmanager:9093
      SWCPD_USER_HEADER: X-Forwarded-User

  # It stands in for a login, so that the console takes marks: anyone on this machine is "trial".
  proxy:
    image: caddy:2.11
    command:
      [caddy, reverse-proxy, "--from=:8464", "--to=console:8464", "--header-up=X-Forwarded-User: trial"]
    ports: ["127.0.0.1:8464:8464"]
    restart: unless-stopped

  simulator:
    <<: *swcpd
    command: [send, --partitions=3, --rate=4]
    environment:
      SWCPD_BOOTSTRAP_SERVERS: kafka:19092
    healthcheck:
      disable: true # The image's check asks a worker.

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro"]

  alertmanager:
    image: prom/alertmanager:v0.28.1
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./alertmanager:/etc/alertmanager:ro"]

  grafana:
    image: grafana/grafana:11.6.0
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]
    environment:
      # Anyone on this machine may look, and nobody can log in.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
    volumes:
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro

volumes:
  console:
