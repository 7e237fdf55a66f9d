- targets: ["agent:9464"]
  labels: {unit: tep}
