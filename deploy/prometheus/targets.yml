# One entry for each agent. Prometheus notices a change without a restart.
- targets: ["127.0.0.1:9464"]
  labels: {unit: tep}
