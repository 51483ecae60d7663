# Scrapes Quench's controllers, and the agents that the leader lists.
# Name every controller in both jobs. docs/guides/prometheus.md says what to add for TLS.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: quench
    static_configs:
      - targets: ["127.0.0.1:9561"]

  - job_name: quench-agents
    http_sd_configs:
      - url: http://127.0.0.1:9561/targets
        refresh_interval: 15s
