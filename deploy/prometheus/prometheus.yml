# Paths are relative to this file.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the dashboard rely on this job name, and on a `unit` label for each agent.
  - job_name: selfopt
    file_sd_configs:
      - files: [targets.yml]

# To be told of alerts, name the site's Alertmanager:
# alerting:
#   alertmanagers:
#     - static_configs:
#         - targets: ["127.0.0.1:9093"]
