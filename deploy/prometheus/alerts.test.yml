# promtool test rules alerts.test.yml
# In each case unit "a" is at fault and unit "b" only looks it. The cases ask ALERTS what is firing,
# so that the wording of an alert can be changed without them.
rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - name: an agent that stays down, and one that restarts
    interval: 30s
    input_series:
      - {series: 'up{job="selfopt",unit="a"}', values: 1 0 0 0 1}
      - {series: 'up{job="selfopt",unit="b"}', values: 1 0 1 1 1}
      - {series: 'up{job="node",unit="b"}', values: 0 0 0 0 0}
    promql_expr_test:
      - {expr: &firing 'count by (alertname, unit) (ALERTS{alertstate="firing"})', eval_time: 1m}
      - expr: *firing
        eval_time: 90s
        exp_samples: [{labels: '{alertname="SelfoptAgentDown",unit="a"}', value: 1}]
      - {expr: *firing, eval_time: 2m}

  - name: a stuck loop, a plant clock that stands still, a lost plant, and a slow start
    interval: 30s
    input_series:
      - {series: 'selfopt_healthy{unit="a"}', values: 1 0x4}
      - {series: 'selfopt_ready{unit="a"}', values: 1 0x4}
      - {series: 'selfopt_connected{unit="a"}', values: 1x5}
      - {series: 'selfopt_healthy{unit="clock"}', values: 1x5}
      - {series: 'selfopt_ready{unit="clock"}', values: 1 0x4}
      - {series: 'selfopt_connected{unit="clock"}', values: 1x5}
      - {series: 'selfopt_healthy{unit="lost"}', values: 1x5}
      - {series: 'selfopt_ready{unit="lost"}', values: 1 0x4}
      - {series: 'selfopt_connected{unit="lost"}', values: 1 0x4}
      - {series: 'selfopt_connected{unit="b"}', values: 1 0 1 1 0 1}
      - {series: 'selfopt_ready{unit="starting"}', values: 0x5}
      - {series: 'selfopt_connected{unit="starting"}', values: 1x5}
      - {series: 'selfopt_mode{unit="starting",mode="disconnected"}', values: 1x5}
    promql_expr_test:
      - {expr: *firing, eval_time: 30s}
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="SelfoptCycleStalled",unit="a"}', value: 1}
          - {labels: '{alertname="SelfoptCycleStalled",unit="clock"}', value: 1}
          - {labels: '{alertname="SelfoptPlantDisconnected",unit="lost"}', value: 1}

  - name: a shed is told at once
    interval: 1m
    input_series:
      - {series: 'selfopt_mode{unit="a",mode="shed"}', values: 0 1 0}
      - {series: 'selfopt_mode{unit="b",mode="shed"}', values: 0 0 0}
      - {series: 'selfopt_mode{unit="b",mode="active"}', values: 1 1 1}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples: [{labels: '{alertname="SelfoptShed",unit="a"}', value: 1}]
      - {expr: *firing, eval_time: 2m}

  - name: an agent left disabled, a standby and an adviser
    interval: 1m
    input_series:
      - {series: 'selfopt_mode{unit="a",mode="tracking"}', values: 1x40}
      - {series: 'selfopt_mode{unit="b",instance="standby",mode="tracking"}', values: 1x40}
      - {series: 'selfopt_mode{unit="b",instance="duty",mode="active"}', values: 1x40}
      - {series: 'selfopt_mode{unit="c",mode="advisory"}', values: 1x40}
    promql_expr_test:
      - {expr: *firing, eval_time: 29m}
      - expr: *firing
        eval_time: 31m
        exp_samples: [{labels: '{alertname="SelfoptNotInControl",unit="a"}', value: 1}]

  - name: a dead sensor, a flickering one, and one bad sample
    interval: 1m
    input_series:
      - {series: 'selfopt_measurement_good{unit="a",measurement="dead"}', values: 1x5 0x10}
      - series: 'selfopt_measurement_good{unit="a",measurement="flickering"}'
        values: 1x5 0 1 0 1 0 1 0 1 0 1 0
      - {series: 'selfopt_measurement_good{unit="b",measurement="y"}', values: 1x8 0 1x6}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m}
      - expr: *firing
        eval_time: 15m
        exp_samples: [{labels: '{alertname="SelfoptBadSensor",unit="a"}', value: 2}]

  - name: a setpoint just off its limit, one well inside, and one that the agent does not have
    interval: 1m
    input_series:
      - {series: 'selfopt_setpoint{instance="a",unit="a",setpoint="u"}', values: 29.9x70}
      - {series: 'selfopt_setpoint_limit{instance="a",unit="a",setpoint="u",side="low"}', values: 20x70}
      - {series: 'selfopt_setpoint_limit{instance="a",unit="a",setpoint="u",side="high"}', values: 30x70}
      - {series: 'selfopt_setpoint{instance="a",unit="a",setpoint="v"}', values: 29x70}
      - {series: 'selfopt_setpoint_limit{instance="a",unit="a",setpoint="v",side="low"}', values: 20x70}
      - {series: 'selfopt_setpoint_limit{instance="a",unit="a",setpoint="v",side="high"}', values: 30x70}
      - {series: 'selfopt_mode{instance="a",unit="a",mode="active"}', values: 1x70}
      - {series: 'selfopt_setpoint{instance="b",unit="b",setpoint="u"}', values: 20x70}
      - {series: 'selfopt_setpoint_limit{instance="b",unit="b",setpoint="u",side="low"}', values: 20x70}
      - {series: 'selfopt_setpoint_limit{instance="b",unit="b",setpoint="u",side="high"}', values: 30x70}
      - {series: 'selfopt_mode{instance="b",unit="b",mode="active"}', values: 0x70}
    promql_expr_test:
      - {expr: *firing, eval_time: 59m}
      - expr: 'count by (alertname, unit, setpoint, side) (ALERTS{alertstate="firing"})'
        eval_time: 65m
        exp_samples:
          - {labels: '{alertname="SelfoptSetpointAtLimit",unit="a",setpoint="u",side="high"}', value: 1}

  - name: one refused write, and refusals long ago
    interval: 1m
    input_series:
      - {series: 'selfopt_writes_total{unit="a",setpoint="u",result="refused"}', values: 0 0 1x20}
      - {series: 'selfopt_writes_total{unit="b",setpoint="u",result="refused"}', values: 7x22}
      - {series: 'selfopt_writes_total{unit="b",setpoint="u",result="good"}', values: 0+60x22}
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples: [{labels: '{alertname="SelfoptWritesRefused",unit="a"}', value: 1}]
      - {expr: *firing, eval_time: 20m}

  - name: a price that stays bad, one that stays out of range, and short lapses of each
    interval: 1m
    input_series:
      - {series: 'selfopt_price_good{unit="a",price="steam"}', values: 0x20}
      - {series: 'selfopt_price_good{unit="b",price="steam"}', values: 1x10 0x3 1x10}
      - {series: 'selfopt_price_clipped{unit="c",price="steam"}', values: 1x20}
      - {series: 'selfopt_price_clipped{unit="b",price="steam"}', values: 0x10 1x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="SelfoptBadPrice",unit="a"}', value: 1}
          - {labels: '{alertname="SelfoptPriceOutOfRange",unit="c"}', value: 1}

  - name: a full disk, and a moment's lock
    interval: 30s
    input_series:
      - {series: 'selfopt_journal_writable{unit="a"}', values: 1 0 0 0}
      - {series: 'selfopt_journal_writable{unit="b"}', values: 1 1 0 1}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples: [{labels: '{alertname="SelfoptJournalFault",unit="a"}', value: 1}]

  - name: one cycle in ten missed, and one in sixty
    interval: 1m
    input_series:
      - {series: 'selfopt_cycles_total{unit="a"}', values: 0+54x20}
      - {series: 'selfopt_missed_cycles_total{unit="a"}', values: 0+6x20}
      - {series: 'selfopt_cycles_total{unit="b"}', values: 0+59x20}
      - {series: 'selfopt_missed_cycles_total{unit="b"}', values: 0+1x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m}
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="SelfoptMissingCycles",unit="a"}', value: 1}]

  - name: a trial that is over, and one that is not
    interval: 1m
    input_series:
      - {series: 'selfopt_trial_state{unit="a",state="over"}', values: 1x2}
      - {series: 'selfopt_trial_state{unit="b",state="over"}', values: 0x2}
      - {series: 'selfopt_trial_state{unit="b",state="off"}', values: 1x2}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples: [{labels: '{alertname="SelfoptTrialOver",unit="a"}', value: 1}]

  - name: certificates that end in 29 and in 31 days
    interval: 1m
    input_series:
      - {series: 'selfopt_certificate_expiry_timestamp_seconds{unit="a",role="client"}', values: 2505600x2}
      - {series: 'selfopt_certificate_expiry_timestamp_seconds{unit="b",role="client"}', values: 2678400x2}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples: [{labels: '{alertname="SelfoptCertificateExpiring",unit="a"}', value: 1}]

  - name: what supervision finds, beside an agent that is only cautious and whose guard acts
    interval: 1m
    input_series:
      - {series: 'selfopt_measurement_distrusted{unit="a",measurement="T1",finding="drift"}', values: 1x70}
      - {series: 'selfopt_supervision{unit="a",finding="unanswered"}', values: 1x70}
      - {series: 'selfopt_supervision{unit="a",finding="mismatch"}', values: 1x70}
      - {series: 'selfopt_supervision{unit="a",finding="spare"}', values: 1x70}
      - {series: 'selfopt_retreating{unit="a"}', values: 1x5 0x65}
      - {series: 'selfopt_guard_state{unit="a",guard="g",state="unable"}', values: 1x70}
      - {series: 'selfopt_supervision{unit="b",finding="caution"}', values: 1x70}
      - {series: 'selfopt_supervision{unit="b",finding="unanswered"}', values: 0x70}
      - {series: 'selfopt_supervision{unit="b",finding="mismatch"}', values: 1x30 0x40}
      - {series: 'selfopt_guard_state{unit="b",guard="g",state="acting"}', values: 1x70}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - {labels: '{alertname="SelfoptSensorDistrusted",unit="a"}', value: 1}
          - {labels: '{alertname="SelfoptOptimiserDistrusted",unit="a"}', value: 1}
          - {labels: '{alertname="SelfoptRetreating",unit="a"}', value: 1}
      - expr: *firing
        eval_time: 65m
        exp_samples:
          - {labels: '{alertname="SelfoptSensorDistrusted",unit="a"}', value: 1}
          - {labels: '{alertname="SelfoptOptimiserDistrusted",unit="a"}', value: 1}
          - {labels: '{alertname="SelfoptModelMismatch",unit="a"}', value: 1}
          - {labels: '{alertname="SelfoptSpareSensorSuspect",unit="a"}', value: 1}
          - {labels: '{alertname="SelfoptGuardCannotAct",unit="a"}', value: 1}

  - name: caution for days, and for one day
    interval: 1h
    input_series:
      - {series: 'selfopt_pace_ratio{unit="a"}', values: 0.05x75}
      - {series: 'selfopt_pace_ratio{unit="b"}', values: 0.05x24 1x51}
    promql_expr_test:
      - {expr: *firing, eval_time: 2d}
      - expr: *firing
        eval_time: 74h
        exp_samples: [{labels: '{alertname="SelfoptRestless",unit="a"}', value: 1}]

  - name: a constraint that cannot be met
    interval: 1m
    input_series:
      - {series: 'selfopt_constraint_unmet{unit="a",constraint="P2",side="max"}', values: 0 1x5}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m}
      - expr: *firing
        eval_time: 4m
        exp_samples: [{labels: '{alertname="SelfoptConstraintUnmet",unit="a"}', value: 1}]

  - name: an upset of ISOPE that lasts, and one that is soon over
    interval: 1m
    input_series:
      - {series: 'selfopt_isope_upset{unit="a"}', values: 1x20 0x5}
      - {series: 'selfopt_isope_upset{unit="b"}', values: 1x10 0x15}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m}
      - expr: *firing
        eval_time: 16m
        exp_samples: [{labels: '{alertname="SelfoptIsopeUpset",unit="a"}', value: 1}]
      - {expr: *firing, eval_time: 22m}
