# Scrapes snowflaked and loads its alerts. docs/monitoring.md describes both.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # A job is all the servers whose IDs must never collide. Start the name of every such job with "snowflaked".
  - job_name: snowflaked
    static_configs:
      - targets: # the --http-port of each server
          - 127.0.0.1:9990
