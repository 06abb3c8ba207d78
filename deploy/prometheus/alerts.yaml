# Give each consumer group a job of its own, with a name that starts with swcpd.
# A console's job starts with swcpd-console.
groups:
  - name: swcpd
    rules:
      - alert: SwcpdWorkerDown
        expr: |
          up{job=~"swcpd.*", job!~"swcpd-console.*"} == 0
          or absent(up{job=~"swcpd.*", job!~"swcpd-console.*"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: '{{ or $labels.instance "Every worker" }} is down.'
          runbook: docs/operations.md#swcpdworkerdown

      - alert: SwcpdWorkerNotReady
        expr: swcpd_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} runs but is not ready."
          runbook: docs/operations.md#swcpdworkernotready

      # The lowest lag of each period is compared, so bursts that are worked off do not count.
      - alert: SwcpdLagGrowing
        expr: |
          min by (job, topic, partition) (min_over_time(swcpd_partition_lag_records[10m])) > 1000
          and
          min by (job, topic, partition) (min_over_time(swcpd_partition_lag_records[10m]))
            > min by (job, topic, partition) (min_over_time(swcpd_partition_lag_records[10m] offset 10m))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Partition {{ $labels.partition }} of {{ $labels.topic }} falls further behind."
          runbook: docs/operations.md#swcpdlaggrowing

      # Notices of silence go by a partition's own clock, which stops when all its devices do.
      - alert: SwcpdPartitionSilent
        expr: |
          time() - max by (job, topic, partition) (swcpd_partition_last_record_timestamp_seconds) > 900
          and
          max by (job, topic, partition) (swcpd_partition_devices) > 0
        labels: {severity: warning}
        annotations:
          summary: "Partition {{ $labels.partition }} of {{ $labels.topic }} has had no record for 15 minutes."
          runbook: docs/operations.md#swcpdpartitionsilent

      - alert: SwcpdDeadLetters
        expr: |
          sum by (job, reason) (increase(swcpd_dead_letters_total{
            reason!~"record_too_large|nested_too_deep|name_too_long|too_many_features|too_many_devices"
          }[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Records keep becoming dead letters: {{ $labels.reason }}."
          runbook: docs/operations.md#swcpddeadletters

      - alert: SwcpdLimitReached
        expr: |
          sum by (job, reason) (increase(swcpd_dead_letters_total{
            reason=~"record_too_large|nested_too_deep|name_too_long|too_many_features|too_many_devices"
          }[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Records are refused at a limit: {{ $labels.reason }}."
          runbook: docs/operations.md#swcpdlimitreached

      # A rebalance may abort a commit or two.
      - alert: SwcpdCommitsFailing
        expr: sum by (job, instance) (increase(swcpd_commits_total{outcome="failed"}[10m])) > 3
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Commits keep failing on {{ $labels.instance }}."
          runbook: docs/operations.md#swcpdcommitsfailing

      # Losses are found at start, often before the first scrape, where `increase` cannot see them.
      - alert: SwcpdRecordsLost
        expr: |
          swcpd_records_lost_total > 0
          unless swcpd_records_lost_total == swcpd_records_lost_total offset 1h
        labels: {severity: warning}
        annotations:
          summary: "Records were gone before {{ $labels.instance }} could read them."
          runbook: docs/operations.md#swcpdrecordslost

      # In ten minutes: more than 20 events, a tenth of the fleet and ten times the budget.
      - alert: SwcpdChangeStorm
        expr: |
          sum by (job) (increase(swcpd_events_total[10m]))
            > 20
            > sum by (job) (swcpd_devices) / 10
            > sum by (job) (swcpd_expected_false_events_per_day) / (24 * 6) * 10
        labels: {severity: warning}
        annotations:
          summary: "Much of the fleet is changing at once."
          runbook: docs/operations.md#swcpdchangestorm

      # While either of these two fires, no incident pages anyone. A pod that is gone has no `up`.
      - alert: SwcpdConsoleDown
        expr: |
          up{job=~"swcpd-console.*"} == 0
          or group by (job) (last_over_time(up{job=~"swcpd-console.*"}[1d])) unless on (job) up
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The console {{ or $labels.instance $labels.job }} is down."
          runbook: docs/operations.md#swcpdconsoledown

      - alert: SwcpdPagingBroken
        expr: |
          swcpd_console_up_to_date == 0
          or on (job, instance) max by (job, instance) (swcpd_console_alertmanager_up) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The console {{ $labels.instance }} is behind Kafka, or reaches no Alertmanager."
          runbook: docs/operations.md#swcpdpagingbroken
