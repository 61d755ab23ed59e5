# Each runbook_url is a path in the repository: put the address of your copy in front.
# The windows need a scrape interval of at most 20 s. Test with `promtool test rules alerts.test.yml`.
groups:
  - name: snowflaked
    rules:
      - alert: SnowflakedDown
        expr: up{job=~"snowflaked.*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
          runbook_url: docs/operations.md#snowflakeddown

      - alert: SnowflakedNotReady
        expr: snowflaked_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says why."
          runbook_url: docs/operations.md#snowflakednotready

      # A cut-off server names its old slot until it reaches ZooKeeper, but is not ready once its lease ends.
      - alert: SnowflakedSlotHeldTwice
        expr: |
          count by (job, datacenter_id, worker_id) (
            snowflaked_slot_info and on (job, instance) snowflaked_ready == 1
          ) > 1
        for: 30s # one scrape can see a slot's old holder beside its new one
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} servers issue IDs as slot {{ $labels.datacenter_id }}-{{ $labels.worker_id }}."
          runbook_url: docs/operations.md#snowflakedslotheldtwice

      - alert: SnowflakedClockRefusals
        expr: sum by (job, instance) (increase(snowflaked_errors_total{error="InvalidSystemClock"}[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused calls because of its clock."
          runbook_url: docs/operations.md#snowflakedclockrefusals

      - alert: SnowflakedClockSkew
        expr: abs(snowflaked_clock_skew_seconds) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.instance }} is {{ $value | humanizeDuration }} from the cluster's."
          runbook_url: docs/operations.md#snowflakedclockskew

      # A restart after a crash gives a lead of 2 s, for 4 s.
      - alert: SnowflakedClockLead
        expr: snowflaked_clock_lead_seconds > 5
        labels: {severity: warning}
        annotations:
          summary: "The IDs of {{ $labels.instance }} run {{ $value | humanizeDuration }} ahead of its clock."
          runbook_url: docs/operations.md#snowflakedclocklead

      - alert: SnowflakedClusterRepaired
        expr: max by (job) (increase(snowflaked_cluster_repairs_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: "ZooKeeper lost data. The cluster was repaired, and its free slots are fenced."
          runbook_url: docs/operations.md#snowflakedclusterrepaired

      - alert: SnowflakedZooKeeperLost
        expr: snowflaked_zookeeper_connected == 0 or snowflaked_lease_renewal_age_seconds > 15
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach ZooKeeper."
          runbook_url: docs/operations.md#snowflakedzookeeperlost

      # A young lease is short by design, so it must also be shrinking. The second half keeps the alert up
      # once there is nothing left to shrink.
      - alert: SnowflakedLeaseRunningOut
        expr: |
          (
            snowflaked_lease_remaining_seconds < snowflaked_lease_max_seconds / 2
            and delta(snowflaked_lease_remaining_seconds[1m]) < -30
          ) or (
            snowflaked_lease_remaining_seconds == 0 and on (job, instance) snowflaked_slot_info
          )
        for: 1m # outlasts the drop from an old lease to a young one at a restart
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot renew its lease, and has {{ $value | humanizeDuration }} left."
          runbook_url: docs/operations.md#snowflakedleaserunningout

      # A server with --worker-id has a pool of one, which is never free.
      - alert: SnowflakedFewFreeSlots
        expr: |
          min by (job, datacenter_id) (
            (snowflaked_free_slots < snowflaked_pool_slots / 8 and snowflaked_pool_slots > 1)
            * on (job, instance) group_left (datacenter_id) snowflaked_slot_info
          )
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Free slots in datacenter {{ $labels.datacenter_id }}: {{ $value }}."
          runbook_url: docs/operations.md#snowflakedfewfreeslots

      - alert: SnowflakedMarkWriteFailures
        expr: increase(snowflaked_mark_write_failures_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} failed to write to its state directory."
          runbook_url: docs/operations.md#snowflakedmarkwritefailures

      # Damage is often found at a start, before the first scrape, where `increase` cannot see it.
      - alert: SnowflakedLedgerGaps
        expr: |
          increase(snowflaked_ledger_gaps_total[1h]) > 0
          or (snowflaked_ledger_gaps_total > 0 unless snowflaked_ledger_gaps_total offset 1h)
          or snowflaked_ledger_gap_open == 1
        labels: {severity: warning}
        annotations:
          summary: "The ledger of {{ $labels.instance }} has a gap: {{ $labels.reason }}."
          runbook_url: docs/operations.md#snowflakedledgergaps

      - alert: SnowflakedCounterReserveLow
        expr: snowflaked_counters_reserve_seconds < 360
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has under 6 minutes of counter {{ $labels.counter }} reserved."
          runbook_url: docs/operations.md#snowflakedcounterreservelow

      - alert: SnowflakedCounterNearMax
        expr: max by (job, counter) (snowflaked_counters_used_ratio) > 0.75
        labels: {severity: warning}
        annotations:
          summary: "Counter {{ $labels.counter }} has used {{ $value | humanizePercentage }} of its numbers."
          runbook_url: docs/operations.md#snowflakedcounternearmax

      - alert: SnowflakedLayoutEnding
        expr: min by (job) (snowflaked_layout_remaining_seconds) < 365 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The ID layout has no timestamps left in {{ $value | humanizeDuration }}."
          runbook_url: docs/operations.md#snowflakedlayoutending
