"""The fleet's page and its Prometheus metrics. Both only read."""
