global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - bms-rules.yml

scrape_configs:
  # The rule BmsServiceDown looks for this job name.
  - job_name: bms-service
    static_configs:
      # One entry for each gateway. On another machine, the daemon needs `host = "0.0.0.0"` under [http].
      - targets: ["127.0.0.1:9464"]
