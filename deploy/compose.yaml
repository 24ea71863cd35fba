# A broker, Prometheus and Grafana beside a bms-service that runs on the same Linux machine:
#
#     docker compose -f deploy/compose.yaml up -d
#
# UNTRIED: this file has never been run on a Docker engine. The mosquitto and Prometheus files that it mounts are
# tested with those programs installed directly.
#
# The daemon listens on the host's loopback, which a container on a bridge network cannot reach. So all three share
# the host's network, and each is bound to loopback itself.
name: bms-service

x-common: &common
  network_mode: host
  restart: unless-stopped

services:
  mosquitto:
    <<: *common
    image: eclipse-mosquitto:2.0
    volumes:
      - ./mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro

  prometheus:
    <<: *common
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=1y
      - --storage.tsdb.retention.size=4GB
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *common
    image: grafana/grafana:12.1.0
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/pack.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  prometheus:
  grafana:
