# Only the leader exports the fabric's metrics. The rules drop `instance`, so an election neither
# starts nor ends an alert.
groups:
  - name: quench-control
    rules:
      - alert: QuenchNoLeader
        expr: absent(quench_controller_leader == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No controller leads. Devices keep their last settings.

      - alert: QuenchNoPolicy
        expr: max(quench_policy_missing) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The controller has no policy, so a switch that restarts gets none back.

      - alert: QuenchSwitchBehind
        expr: max by (switch) (quench_switch_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.switch }} does not hold its revision. `quench status` says why."

      - alert: QuenchLinkDown
        expr: max by (switch, port) (quench_link_up) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The link at {{ $labels.switch }} port {{ $labels.port }} is down, or flaps."

      - alert: QuenchAgentBehind
        expr: max by (host) (quench_agent_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The agent of {{ $labels.host }} is away, or does not hold its revision."

      - alert: QuenchCountersStale
        expr: time() - max by (switch) (quench_switch_counters_timestamp_seconds) > 120
        labels: {severity: warning}
        annotations:
          summary: "The counters of {{ $labels.switch }} have not been read for two minutes."

      - alert: QuenchOutsideEdits
        expr: sum by (switch) (increase(quench_switch_repairs_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Something else edits Quench's entries on {{ $labels.switch }}."

      - alert: QuenchRolloutUndone
        expr: max(quench_rollout_rolled_back) == 1
        labels: {severity: warning}
        annotations:
          summary: A rollout was rolled back. `quench policy history` says why.

      - alert: QuenchRolloutHeld
        expr: max(quench_rollout_held) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A rollout is held. `quench status` says why.

      - alert: QuenchRolloutStalled
        expr: max(quench_rollout_stalled) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A rollout can neither go on nor be undone. `quench status` says why.

  - name: quench-queues
    rules:
      - alert: QuenchDrops
        expr: |
          sum by (switch, port) (rate(quench_drops_total[2m]))
            / sum by (switch, port) (rate(quench_sent_packets_total[2m]) + rate(quench_drops_total[2m]))
            > 0.001
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.switch }} port {{ $labels.port }} drops {{ $value | humanizePercentage }} of its packets. `quench top` names the heaviest senders."

      # These drops are expected for a while, as old connections drain after a change of `sender`.
      - alert: QuenchUnresponsiveTraffic
        expr: sum by (switch, port) (rate(quench_protection_drops_total[2m])) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.switch }} port {{ $labels.port }} has dropped unresponsive traffic for an hour. `quench doctor` names the cause."

      - alert: QuenchQueueAboveTarget
        expr: |
          sum by (switch, port) (rate(quench_queue_depth_bytes_sum[2m]))
            / sum by (switch, port) (rate(quench_queue_depth_bytes_count[2m]))
            > max by (switch, port) (
              3 * (quench_ecn_max_bytes > 0)
                or label_replace(4 * (quench_qcn_qeq_bytes > 0), "target", "qeq", "", "")
            )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The mean queue of {{ $labels.switch }} port {{ $labels.port }} is over 3 K or 4 Qeq. `quench doctor` names the cause."

      - alert: QuenchNoMargin
        expr: max by (profile) (quench_model_findings) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A model finds fault with the profile {{ $labels.profile }}. `quench status` says what to change."

      - alert: QuenchNotificationsLost
        expr: |
          sum by (switch, port) (rate(quench_qcn_notifications_total[2m]))
            < 0.9 * sum by (switch, port) (rate(quench_qcn_requests_total[2m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Notifications about {{ $labels.switch }} port {{ $labels.port }} are dropped on the way out."
