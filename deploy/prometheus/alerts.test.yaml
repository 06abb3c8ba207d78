# promtool test rules deploy/prometheus/alerts.test.yaml
# Each alert has a case that fires and one that stays quiet.
rule_files: [alerts.yaml]

tests:
  - name: a worker that stays down fires, but a restart does not
    interval: 1m
    input_series:
      - {series: 'up{job="swcpd", instance="a"}', values: 1 0 1 1 1 0x10}
      - {series: 'up{job="other", instance="b"}', values: 0x15}
    alert_rule_test:
      - {alertname: SwcpdWorkerDown, eval_time: 4m, exp_alerts: []}
      - alertname: SwcpdWorkerDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: swcpd, instance: a}
            exp_annotations: {summary: a is down., runbook: "docs/operations.md#swcpdworkerdown"}

  - name: no worker at all fires
    interval: 1m
    input_series:
      - {series: 'up{job="other", instance="b"}', values: 1x5}
    alert_rule_test:
      - alertname: SwcpdWorkerDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Every worker is down.
              runbook: docs/operations.md#swcpdworkerdown

  - name: a worker that stays unready fires, but a slow start does not
    interval: 1m
    input_series:
      - {series: 'swcpd_ready{job="swcpd", instance="a"}', values: 0 0 0 0 1 1 0x10}
    alert_rule_test:
      - {alertname: SwcpdWorkerNotReady, eval_time: 3m, exp_alerts: []}
      - alertname: SwcpdWorkerNotReady
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: swcpd, instance: a}
            exp_annotations:
              summary: a runs but is not ready.
              runbook: docs/operations.md#swcpdworkernotready

  - name: growing lag fires, but not a shrinking backlog, small lag or bursts
    interval: 1m
    input_series:
      - series: swcpd_partition_lag_records{job="swcpd", topic="sensors", partition="0"}
        values: 0+500x40
      - series: swcpd_partition_lag_records{job="swcpd", topic="sensors", partition="1"}
        values: 900000-5000x40
      - series: swcpd_partition_lag_records{job="swcpd", topic="sensors", partition="2"}
        values: 0+10x40
      - series: swcpd_partition_lag_records{job="swcpd", topic="sensors", partition="3"}
        values: 0+9000x7 0+9000x7 0+9000x7 0+9000x7 0+9000x8
    alert_rule_test:
      - {alertname: SwcpdLagGrowing, eval_time: 15m, exp_alerts: []}
      - alertname: SwcpdLagGrowing
        eval_time: 39m
        exp_alerts:
          - exp_labels: {severity: warning, job: swcpd, topic: sensors, partition: "0"}
            exp_annotations:
              summary: Partition 0 of sensors falls further behind.
              runbook: docs/operations.md#swcpdlaggrowing

  - name: a partition that falls silent fires, but not a busy one or one without devices
    interval: 1m
    input_series:
      - series: swcpd_partition_last_record_timestamp_seconds{job="swcpd", topic="sensors", partition="0"}
        values: 0x20
      - series: swcpd_partition_last_record_timestamp_seconds{job="swcpd", topic="sensors", partition="1"}
        values: 0+60x20
      - series: swcpd_partition_last_record_timestamp_seconds{job="swcpd", topic="sensors", partition="2"}
        values: 0x20
      - {series: 'swcpd_partition_devices{job="swcpd", topic="sensors", partition="0"}', values: 9x20}
      - {series: 'swcpd_partition_devices{job="swcpd", topic="sensors", partition="1"}', values: 9x20}
      - {series: 'swcpd_partition_devices{job="swcpd", topic="sensors", partition="2"}', values: 0x20}
    alert_rule_test:
      - {alertname: SwcpdPartitionSilent, eval_time: 14m, exp_alerts: []}
      - alertname: SwcpdPartitionSilent
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: swcpd, topic: sensors, partition: "0"}
            exp_annotations:
              summary: Partition 0 of sensors has had no record for 15 minutes.
              runbook: docs/operations.md#swcpdpartitionsilent

  - name: steady dead letters fire but a stray one does not, while a limit fires at once
    interval: 1m
    input_series:
      - {series: 'swcpd_dead_letters_total{job="swcpd", reason="unreadable"}', values: 0+5x30}
      - {series: 'swcpd_dead_letters_total{job="swcpd", reason="bad_time"}', values: 0 0 1x28}
      - {series: 'swcpd_dead_letters_total{job="swcpd", reason="too_many_devices"}', values: 0x5 1+1x25}
    alert_rule_test:
      - {alertname: SwcpdDeadLetters, eval_time: 10m, exp_alerts: []}
      - alertname: SwcpdDeadLetters
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: swcpd, reason: unreadable}
            exp_annotations:
              summary: "Records keep becoming dead letters: unreadable."
              runbook: docs/operations.md#swcpddeadletters
      - {alertname: SwcpdLimitReached, eval_time: 5m, exp_alerts: []}
      - alertname: SwcpdLimitReached
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: swcpd, reason: too_many_devices}
            exp_annotations:
              summary: "Records are refused at a limit: too_many_devices."
              runbook: docs/operations.md#swcpdlimitreached

  - name: commits that keep failing fire, but not those of one rebalance
    interval: 1m
    input_series:
      - {series: 'swcpd_commits_total{job="swcpd", instance="a", outcome="failed"}', values: 0x10 2+2x20}
      - {series: 'swcpd_commits_total{job="swcpd", instance="b", outcome="failed"}', values: 0x12 2x20}
      - {series: 'swcpd_commits_total{job="swcpd", instance="b", outcome="done"}', values: 0+600x30}
    alert_rule_test:
      - {alertname: SwcpdCommitsFailing, eval_time: 10m, exp_alerts: []}
      - alertname: SwcpdCommitsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: swcpd, instance: a}
            exp_annotations:
              summary: Commits keep failing on a.
              runbook: docs/operations.md#swcpdcommitsfailing

  - name: records lost before the first scrape fire for an hour
    interval: 1m
    input_series:
      - {series: 'swcpd_records_lost_total{job="swcpd", instance="a"}', values: 500x70}
      - {series: 'swcpd_records_lost_total{job="swcpd", instance="b"}', values: 0x70}
    alert_rule_test:
      - alertname: SwcpdRecordsLost
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, job: swcpd, instance: a}
            exp_annotations:
              summary: Records were gone before a could read them.
              runbook: docs/operations.md#swcpdrecordslost
      - {alertname: SwcpdRecordsLost, eval_time: 65m, exp_alerts: []}

  - name: a storm fires, but not the same events in a huge fleet, a loose budget or a tiny fleet
    interval: 1m
    input_series:
      - {series: 'swcpd_events_total{job="swcpd", kind="level"}', values: 0+1x15 400x5}
      - {series: 'swcpd_devices{job="swcpd", state="watching"}', values: 1000x20}
      - {series: 'swcpd_expected_false_events_per_day{job="swcpd"}', values: 3x20}
      - {series: 'swcpd_events_total{job="swcpd-huge", kind="level"}', values: 0+1x15 400x5}
      - {series: 'swcpd_devices{job="swcpd-huge", state="watching"}', values: 100000x20}
      - {series: 'swcpd_expected_false_events_per_day{job="swcpd-huge"}', values: 3x20}
      - {series: 'swcpd_events_total{job="swcpd-loose", kind="level"}', values: 0+1x15 400x5}
      - {series: 'swcpd_devices{job="swcpd-loose", state="watching"}', values: 1000x20}
      - {series: 'swcpd_expected_false_events_per_day{job="swcpd-loose"}', values: 50000x20}
      - {series: 'swcpd_events_total{job="swcpd-tiny", kind="level"}', values: 0x15 3x5}
      - {series: 'swcpd_devices{job="swcpd-tiny", state="watching"}', values: 3x20}
      - {series: 'swcpd_expected_false_events_per_day{job="swcpd-tiny"}', values: 0.01x20}
    alert_rule_test:
      - {alertname: SwcpdChangeStorm, eval_time: 15m, exp_alerts: []}
      - alertname: SwcpdChangeStorm
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, job: swcpd}
            exp_annotations:
              summary: Much of the fleet is changing at once.
              runbook: docs/operations.md#swcpdchangestorm

  - name: a console that stays down fires as that, and not as a worker
    interval: 1m
    input_series:
      - {series: 'up{job="swcpd", instance="a"}', values: 1x15}
      - {series: 'up{job="swcpd-console", instance="c"}', values: 1 0 1 1 1 0x10}
    alert_rule_test:
      - {alertname: SwcpdConsoleDown, eval_time: 4m, exp_alerts: []}
      - {alertname: SwcpdWorkerDown, eval_time: 8m, exp_alerts: []}
      - alertname: SwcpdConsoleDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: swcpd-console, instance: c}
            exp_annotations:
              summary: The console c is down.
              runbook: docs/operations.md#swcpdconsoledown

  - name: a console whose pod is gone fires, and one whose pod was replaced does not
    interval: 1m
    input_series:
      - {series: 'up{job="swcpd-console", instance="c"}', values: 1x4 stale}
      - {series: 'up{job="swcpd-console-2", instance="old"}', values: 1x4 stale}
      - {series: 'up{job="swcpd-console-2", instance="new"}', values: _x6 1x10}
    alert_rule_test:
      - alertname: SwcpdConsoleDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, job: swcpd-console}
            exp_annotations:
              summary: The console swcpd-console is down.
              runbook: docs/operations.md#swcpdconsoledown

  - name: paging is broken without Kafka or without every Alertmanager, but not without one of two
    interval: 1m
    input_series:
      - {series: 'swcpd_console_up_to_date{instance="c"}', values: 1x19 0x10}
      - {series: 'swcpd_console_alertmanager_up{instance="c", alertmanager="x"}', values: 0x30}
      - {series: 'swcpd_console_alertmanager_up{instance="c", alertmanager="y"}', values: 1x7 0x7 1x15}
    alert_rule_test:
      - {alertname: SwcpdPagingBroken, eval_time: 7m, exp_alerts: []}
      - alertname: SwcpdPagingBroken
        eval_time: 14m
        exp_alerts: &broken
          - exp_labels: {severity: critical, instance: c}
            exp_annotations:
              summary: The console c is behind Kafka, or reaches no Alertmanager.
              runbook: docs/operations.md#swcpdpagingbroken
      - {alertname: SwcpdPagingBroken, eval_time: 18m, exp_alerts: []}
      - {alertname: SwcpdPagingBroken, eval_time: 27m, exp_alerts: *broken}
