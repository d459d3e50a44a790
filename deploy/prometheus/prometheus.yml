# For `gridsniff watch URL --http 9477` on the same machine.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: gridsniff
    static_configs:
      - targets: ["127.0.0.1:9477"]
