# A simulated Tennessee Eastman plant, its agent on an encrypted link, Prometheus and Grafana.
#   docker compose -f deploy/compose/compose.yaml up --build
name: selfopt

x-confined: &confined
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-selfopt: &selfopt
  <<: *confined
  build: {context: ../.., dockerfile: deploy/Dockerfile}
  init: true

services:
  # Makes the agent's certificate and files, once. Each private key stays on its owner's volume.
  prepare:
    <<: *selfopt
    command: [sh, /prepare.sh]
    network_mode: none
    volumes:
      - ./prepare.sh:/prepare.sh:ro
      - shared:/etc/selfopt
      - agent:/var/lib/selfopt

  simulator:
    <<: *selfopt
    command:
      - selfopt-sim
      - serve
      - --schedule=/etc/selfopt/run-soc.toml
      - --speed=100
      - --enable
      - --watchdog=60s
      - --host=simulator
      - --port=4840
      - --certificate=/etc/selfopt/simulator.der
      - --private-key=/var/lib/selfopt/simulator.key
      - --trust=/etc/selfopt/trusted
    depends_on:
      prepare: {condition: service_completed_successfully}
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('simulator', 4840), 3)"]
      interval: 5s
      start_period: 5m  # the plant is compiled at the first start
    restart: unless-stopped
    networks: [plant]
    volumes:
      - shared:/etc/selfopt
      - simulator:/var/lib/selfopt

  agent:
    <<: *selfopt
    depends_on:
      simulator: {condition: service_healthy}
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - "import http.client as h; c = h.HTTPConnection('127.0.0.1:9464', timeout=5);
          c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"
      interval: 10s
      start_period: 1m
    restart: unless-stopped
    stop_grace_period: 30s
    networks: [plant, monitoring]
    ports: ["127.0.0.1:9464:9464"]
    volumes:
      - shared:/etc/selfopt:ro
      - agent:/var/lib/selfopt

  # Such as: docker compose -f deploy/compose/compose.yaml run --rm operator fault bad XMEAS9
  operator:
    <<: *selfopt
    profiles: [by-hand]
    entrypoint:
      - sh
      - -c
      - exec selfopt-sim "$$@" --endpoint=opc.tcp://simulator:4840
        --server-certificate=/etc/selfopt/simulator.der
        --certificate=/etc/selfopt/trusted/operator.der
        --private-key=/var/lib/selfopt/operator.key
      - operator
    command: [status]
    networks: [plant]
    volumes:
      - shared:/etc/selfopt
      - simulator:/var/lib/selfopt

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=0.0.0.0:9090
    restart: unless-stopped
    networks: [monitoring]
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - ./targets.yml:/etc/prometheus/targets.yml:ro
      - prometheus:/prometheus

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    # Anyone on this machine may look. There is no account, and so no default password.
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/selfopt.json
    restart: unless-stopped
    networks: [monitoring]
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

networks:
  plant: {internal: true}
  monitoring: {}

volumes:
  shared: {}
  agent: {}
  simulator: {}
  prometheus: {}
  grafana: {}
