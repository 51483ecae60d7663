# promtool test rules rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 30s

tests:
  - name: an election is no outage
    interval: 30s
    input_series:
      - {series: 'quench_controller_leader{instance="a"}', values: 1x4 0x20}
      - {series: 'quench_controller_leader{instance="b"}', values: 0x5 1x4 0x14}
    alert_rule_test:
      - {eval_time: 4m, alertname: QuenchNoLeader}
      - eval_time: 7m
        alertname: QuenchNoLeader
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No controller leads. Devices keep their last settings."

  - name: a switch that stays behind
    interval: 30s
    input_series:
      - {series: 'quench_switch_up{switch="s1"}', values: 1 1 0x20}
      - {series: 'quench_switch_up{switch="s2"}', values: 1 0 0 1x20}
    alert_rule_test:
      - {eval_time: 2m, alertname: QuenchSwitchBehind}
      - eval_time: 4m
        alertname: QuenchSwitchBehind
        exp_alerts:
          - exp_labels: {severity: critical, switch: s1}
            exp_annotations:
              summary: "s1 does not hold its revision. `quench status` says why."

  - name: an agent that stays away
    interval: 30s
    input_series:
      - {series: 'quench_agent_up{host="h1"}', values: 0x20}
      - {series: 'quench_agent_up{host="h2"}', values: 1x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: QuenchAgentBehind}
      - eval_time: 6m
        alertname: QuenchAgentBehind
        exp_alerts:
          - exp_labels: {severity: warning, host: h1}
            exp_annotations:
              summary: "The agent of h1 is away, or does not hold its revision."

  - name: counters that stand still
    interval: 30s
    input_series:
      - {series: 'quench_switch_counters_timestamp_seconds{switch="s1"}', values: 0 30 60x20}
      - {series: 'quench_switch_counters_timestamp_seconds{switch="s2"}', values: 0+30x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: QuenchCountersStale}
      - eval_time: 4m
        alertname: QuenchCountersStale
        exp_alerts:
          - exp_labels: {severity: warning, switch: s1}
            exp_annotations:
              summary: "The counters of s1 have not been read for two minutes."

  - name: a repair is news for a quarter of an hour
    interval: 30s
    input_series:
      - {series: 'quench_switch_repairs_total{switch="s1"}', values: 0 0 2x60}
      - {series: 'quench_switch_repairs_total{switch="s2"}', values: 7x60}
    alert_rule_test:
      - {eval_time: 20m, alertname: QuenchOutsideEdits}
      - eval_time: 5m
        alertname: QuenchOutsideEdits
        exp_alerts:
          - exp_labels: {severity: warning, switch: s1}
            exp_annotations:
              summary: "Something else edits Quench's entries on s1."

  - name: a guard undid a rollout
    interval: 30s
    input_series:
      - {series: 'quench_rollout_rolled_back', values: 0x4 1x10}
    alert_rule_test:
      - {eval_time: 1m, alertname: QuenchRolloutUndone}
      - eval_time: 4m
        alertname: QuenchRolloutUndone
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "A rollout was rolled back. `quench policy history` says why."

  - name: a rollout has been held for ten minutes
    interval: 1m
    input_series:
      - {series: 'quench_rollout_held', values: 1x15}
    alert_rule_test:
      - {eval_time: 9m, alertname: QuenchRolloutHeld}
      - eval_time: 11m
        alertname: QuenchRolloutHeld
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "A rollout is held. `quench status` says why."

  - name: a rollout waits for a full disk
    interval: 1m
    input_series:
      - {series: 'quench_rollout_stalled', values: 0 0 1x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: QuenchRolloutStalled}
      - eval_time: 4m
        alertname: QuenchRolloutStalled
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "A rollout can neither go on nor be undone. `quench status` says why."

  - name: the controller has had no policy for ten minutes
    interval: 1m
    input_series:
      - {series: 'quench_policy_missing', values: 1x15}
    alert_rule_test:
      - {eval_time: 9m, alertname: QuenchNoPolicy}
      - eval_time: 11m
        alertname: QuenchNoPolicy
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The controller has no policy, so a switch that restarts gets none back."

  - name: one packet in a hundred is dropped, and not one in ten thousand
    interval: 30s
    input_series:
      - {series: 'quench_drops_total{switch="s1",port="1"}', values: 0+100x20}
      - {series: 'quench_sent_packets_total{switch="s1",port="1"}', values: 0+9900x20}
      - {series: 'quench_drops_total{switch="s1",port="2"}', values: 0+1x20}
      - {series: 'quench_sent_packets_total{switch="s1",port="2"}', values: 0+9999x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: QuenchDrops}
      - eval_time: 8m
        alertname: QuenchDrops
        exp_alerts:
          - exp_labels: {severity: warning, switch: s1, port: "1"}
            exp_annotations:
              summary: "s1 port 1 drops 1% of its packets. `quench top` names the heaviest senders."

  - name: protection drops that go on, and not those that end after half an hour
    interval: 1m
    input_series:
      - {series: 'quench_protection_drops_total{switch="s1",port="1"}', values: 0+60x70}
      - {series: 'quench_protection_drops_total{switch="s1",port="2"}', values: 0+60x29 1800x40}
    alert_rule_test:
      - {eval_time: 50m, alertname: QuenchUnresponsiveTraffic}
      - eval_time: 65m
        alertname: QuenchUnresponsiveTraffic
        exp_alerts:
          - exp_labels: {severity: warning, switch: s1, port: "1"}
            exp_annotations:
              summary: "s1 port 1 has dropped unresponsive traffic for an hour. `quench doctor` names the cause."

  - name: a mean of 150 KB against a K of 30 KB, and not if the port also has a Qeq of 40 KB
    interval: 30s
    input_series:
      - {series: 'quench_queue_depth_bytes_sum{switch="s1",port="1"}', values: 0+1500000x20}
      - {series: 'quench_queue_depth_bytes_count{switch="s1",port="1"}', values: 0+10x20}
      - {series: 'quench_queue_depth_bytes_sum{switch="s1",port="2"}', values: 0+1500000x20}
      - {series: 'quench_queue_depth_bytes_count{switch="s1",port="2"}', values: 0+10x20}
      - {series: 'quench_ecn_max_bytes{switch="s1",port="1"}', values: 30000x20}
      - {series: 'quench_ecn_max_bytes{switch="s1",port="2"}', values: 30000x20}
      - {series: 'quench_qcn_qeq_bytes{switch="s1",port="2"}', values: 40000x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: QuenchQueueAboveTarget}
      - eval_time: 8m
        alertname: QuenchQueueAboveTarget
        exp_alerts:
          - exp_labels: {severity: warning, switch: s1, port: "1"}
            exp_annotations:
              summary: "The mean queue of s1 port 1 is over 3 K or 4 Qeq. `quench doctor` names the cause."

  - name: a finding on one port
    interval: 30s
    input_series:
      - {series: 'quench_model_findings{switch="s1",port="1",profile="low"}', values: 1x20}
      - {series: 'quench_model_findings{switch="s1",port="2",profile="low"}', values: 0x20}
      - {series: 'quench_model_findings{switch="s1",port="3",profile="disk"}', values: 0x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: QuenchNoMargin}
      - eval_time: 8m
        alertname: QuenchNoMargin
        exp_alerts:
          - exp_labels: {severity: warning, profile: low}
            exp_annotations:
              summary: "A model finds fault with the profile low. `quench status` says what to change."

  - name: half of the notifications are lost
    interval: 30s
    input_series:
      - {series: 'quench_qcn_requests_total{switch="s1",port="1"}', values: 0+100x20}
      - {series: 'quench_qcn_notifications_total{switch="s1",port="1"}', values: 0+50x20}
      - {series: 'quench_qcn_requests_total{switch="s1",port="2"}', values: 0+100x20}
      - {series: 'quench_qcn_notifications_total{switch="s1",port="2"}', values: 0+99x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: QuenchNotificationsLost}
      - eval_time: 8m
        alertname: QuenchNotificationsLost
        exp_alerts:
          - exp_labels: {severity: warning, switch: s1, port: "1"}
            exp_annotations:
              summary: "Notifications about s1 port 1 are dropped on the way out."

  - name: one link stays down, and another fails only briefly
    interval: 30s
    input_series:
      - {series: 'quench_link_up{switch="s1",port="8"}', values: 1 1 0x10}
      - {series: 'quench_link_up{switch="s1",port="9"}', values: 1 1 1 1 1 0 1x6}
    alert_rule_test:
      - {eval_time: 1m, alertname: QuenchLinkDown}
      - eval_time: 2m30s
        alertname: QuenchLinkDown
        exp_alerts:
          - exp_labels: {severity: warning, switch: s1, port: "8"}
            exp_annotations:
              summary: "The link at s1 port 8 is down, or flaps."
