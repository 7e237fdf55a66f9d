# While an agent is not in control, the DCS holds the last setpoints: the plant loses money, and
# stays safe. "critical" means that the agent is not optimizing and needs someone to act.
groups:
  - name: selfopt
    rules:
      # How far each setpoint is from each of its limits, as a share of the range between them.
      - record: setpoint:selfopt_limit_distance:ratio
        expr: |
          abs(selfopt_setpoint_limit - ignoring (side) group_left selfopt_setpoint)
          / ignoring (side) group_left ()
          (max without (side) (selfopt_setpoint_limit) - min without (side) (selfopt_setpoint_limit))

      - alert: SelfoptAgentDown
        expr: up{job="selfopt"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: the agent does not answer"
          action: >-
            Check on the DCS that its watchdog has shed the loops. Read the end of the agent's log,
            mend the cause and start it. The operator must then enable it again.

      # Before its first cycle an agent watches the heartbeat, still in the mode "disconnected".
      - alert: SelfoptCycleStalled
        expr: |
          selfopt_healthy == 0 or (
            selfopt_ready == 0 and selfopt_connected == 1
            unless ignoring (mode) selfopt_mode{mode="disconnected"} == 1
          )
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: the agent has stopped cycling"
          action: >-
            Ask /readyz why. If the cycle is stuck, restart the agent and keep its log. If the
            plant's clock has stopped, a restart does not help; look at the DCS.

      - alert: SelfoptPlantDisconnected
        expr: selfopt_connected == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: the agent has no connection to the plant"
          action: >-
            The status page gives the cause. Check the OPC UA server, the network and the
            certificates with selfopt check. The agent keeps trying, and needs no restart.

      - alert: SelfoptShed
        expr: selfopt_mode{mode="shed"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: the agent has given the loops back"
          action: >-
            The status page gives the cause. Mend it, then have the operator switch enable off and
            on. The agent never resumes by itself.

      # Also what is left after the DCS's own watchdog has cleared enable. A standby that shares
      # its unit label with an agent in control raises nothing.
      - alert: SelfoptNotInControl
        expr: |
          max by (unit) (selfopt_mode{mode=~"tracking|holding|disconnected"}) == 1
          unless on (unit) selfopt_mode{mode="active"} == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: the agent has not been in control for 30 minutes"
          action: >-
            The status page gives the cause. If the agent is not enabled, ask the operator whether
            that is meant: the DCS clears enable when the heartbeat stops.

      # An average, so that a sensor that comes and goes is caught too.
      - alert: SelfoptBadSensor
        expr: avg_over_time(selfopt_measurement_good[5m]) < 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: {{ $labels.measurement }} is bad"
          action: >-
            The status page says which check fails, and whether a fallback is in use. Have the
            instrument looked at. Without a fallback the agent holds, and then sheds.

      - alert: SelfoptBadPrice
        expr: avg_over_time(selfopt_price_good[15m]) < 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: the price {{ $labels.price }} is bad, so an old value is used"
          action: >-
            Mend the price's source. Until then, give it a value in the agent file and reload.

      - alert: SelfoptPriceOutOfRange
        expr: selfopt_price_clipped == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: the price {{ $labels.price }} is outside the design's range"
          action: >-
            Check its unit. If that is right, widen its range in the study and design again.

      - alert: SelfoptSensorDistrusted
        expr: selfopt_measurement_distrusted == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: {{ $labels.measurement }} is set aside ({{ $labels.finding }})"
          action: >-
            The DCS calls this reading good, but it is frozen, far outside the design's range, or
            disagrees with the other sensors. Compare it with the field, and check its node and
            unit. The agent uses a fallback if it has one, and otherwise sheds.

      - alert: SelfoptOptimiserDistrusted
        expr: selfopt_supervision{finding=~"outside_design|not_following|unanswered"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: the agent has stopped optimising ({{ $labels.finding }})"
          action: >-
            The status page names the loop. Check that it follows its setpoint, and the units and
            signs of its tags. If the plant now runs outside the study's ranges, widen them and
            design again. Then switch enable off and on.

      - alert: SelfoptModelMismatch
        expr: selfopt_supervision{finding="mismatch"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: the plant no longer matches the design's model"
          action: >-
            No sensor is blamed, and a drifting one may now go unnoticed. Look for a change in the
            plant. If it lasts, add it to the study as a disturbance and design again.

      - alert: SelfoptSpareSensorSuspect
        expr: selfopt_supervision{finding="spare"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: a spare sensor is frozen or implausible"
          action: >-
            The status page names it. Control does not use it now, but a fallback may need it.
            Compare it with the field, and check its node and unit.

      - alert: SelfoptRestless
        expr: avg_over_time(selfopt_pace_ratio[1d]) < 0.2
        for: 3d
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.unit }}: the optimiser has run slowly for days"
          action: >-
            This is no fault: the plant is too restless for a steady-state design, and little is
            being saved. Look for a swinging feed or an oscillating loop. The agent speeds up by
            itself.

      - alert: SelfoptIsopeUpset
        expr: selfopt_isope_upset == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: ISOPE has stopped searching until an upset has passed"
          action: >-
            The log says what began it: a guard, or a cost or constrained value that moved by
            itself. Look for the disturbance. The agent keeps further from its limits meanwhile,
            and goes on by itself when the plant is calm.

      - alert: SelfoptRetreating
        expr: selfopt_retreating == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: the agent is retreating, and will then shed"
          action: >-
            The status page gives the cause. Tell the operator that the setpoints are going to
            their retreat values. Mend the cause, then switch enable off and on.

      - alert: SelfoptGuardCannotAct
        expr: selfopt_guard_state{state=~"blind|unable"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: the guard {{ $labels.guard }} is {{ $labels.state }}"
          action: >-
            Tell the operator, as the agent cannot protect this limit. The status page says why: a
            bad reading, a setpoint at its limit, guards that disagree, or an agent that is not in
            control.

      # Noise lifts a limited setpoint off its limit in many cycles, so nearness counts.
      - alert: SelfoptSetpointAtLimit
        expr: |
          avg_over_time(setpoint:selfopt_limit_distance:ratio[10m]) < 0.03
          and on (job, instance) selfopt_mode{mode="active"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: {{ $labels.setpoint }} has been at its {{ $labels.side }} limit for an hour"
          action: >-
            The optimum may lie beyond the limit; ask whether it can be widened. Otherwise look for
            a drifting sensor, or a plant outside the range that the design was made for.

      - alert: SelfoptWritesRefused
        expr: increase(selfopt_writes_total{result="refused"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: the DCS refuses writes to {{ $labels.setpoint }}"
          action: >-
            The log has the server's status code. Check the user's rights and the tag's range with
            selfopt check. A loop that is dropped for this comes back at the next enable.

      - alert: SelfoptJournalFault
        expr: selfopt_journal_writable == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: the journal cannot be written, so nothing moves"
          action: >-
            Free space on the journal's disk, or restore its permissions; the agent then carries on.
            If the file was moved or deleted, restart the agent.

      - alert: SelfoptMissingCycles
        expr: |
          increase(selfopt_missed_cycles_total[15m]) > 0.05 * increase(selfopt_cycles_total[15m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: more than one cycle in twenty is missed"
          action: >-
            Compare the cycle's duration with its period. Look for a slow OPC UA server, a slow disk
            or a busy host, or lengthen cycle.period.

      - alert: SelfoptConstraintUnmet
        expr: selfopt_constraint_unmet == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: the {{ $labels.side }} of {{ $labels.constraint }} cannot be met"
          action: >-
            The agent's setpoints have gone as far as they may. Put a loop that is in local back in
            remote, widen an operator's limit, or ease the load on the plant.

      - alert: SelfoptTrialOver
        expr: selfopt_trial_state{state="over"} == 1
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.unit }}: the on-off trial is over, and the optimiser stays on"
          action: >-
            Run selfopt benefit on the journal before it drops the trial's first blocks. Then remove
            [trial] from the agent file and reload the agent.

      - alert: SelfoptCertificateExpiring
        expr: selfopt_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: the {{ $labels.role }} certificate ends within 30 days"
          action: >-
            Renew it with selfopt certificate, have the other side trust the new one, and replace
            the files. The agent reads them at its next connection.
