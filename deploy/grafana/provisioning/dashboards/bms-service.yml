apiVersion: 1

providers:
  - name: bms-service
    folder: Batteries
    type: file
    options:
      path: /etc/grafana/dashboards
