"""Where snapshots go: MQTT, Prometheus and the live page, all fed by one `Feed`."""
