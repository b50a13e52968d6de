# For the `monitoring` profile of docker-compose.yml.
global:
  scrape_interval: 5s

scrape_configs:
  - job_name: verifi
    static_configs:
      - targets: ["server:9401"]
