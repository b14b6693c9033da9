# A whole configuration: prometheus --config.file=prometheus.yml
rule_files: [alerts.yml]

scrape_configs:
  - job_name: packrank
    scrape_interval: 5s
    static_configs:
      - targets: ["127.0.0.1:9750"]
