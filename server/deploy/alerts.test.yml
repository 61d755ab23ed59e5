# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - name: a server that stays down fires, and a restart or another job does not
    interval: 15s
    input_series:
      - series: up{job="snowflaked", instance="a"}
        values: 1x3 0x20
      - series: up{job="snowflaked", instance="b"}
        values: 1x5 0 0 1x20
      - series: up{instance="c", job="node"}
        values: 0x24
    alert_rule_test:
      - {alertname: SnowflakedDown, eval_time: 1m45s, exp_alerts: []}
      - alertname: SnowflakedDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: a, severity: critical}
            exp_annotations:
              summary: "a does not answer scrapes."
              runbook_url: docs/operations.md#snowflakeddown

  - name: a server that stays unready fires, and one that drains for a moment does not
    interval: 15s
    input_series:
      - series: snowflaked_ready{job="snowflaked", instance="a"}
        values: 1x3 0x20
      - series: snowflaked_ready{job="snowflaked", instance="b"}
        values: 1x5 0 0 1x20
    alert_rule_test:
      - {alertname: SnowflakedNotReady, eval_time: 1m45s, exp_alerts: []}
      - alertname: SnowflakedNotReady
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: a, severity: critical}
            exp_annotations:
              summary: "a is not ready. Its /readyz says why."
              runbook_url: docs/operations.md#snowflakednotready

  - name: two ready servers in one slot fire
    interval: 15s
    input_series:
      - series: snowflaked_slot_info{job="snowflaked", instance="a", datacenter_id="0", worker_id="3"}
        values: 1x8
      - series: snowflaked_slot_info{job="snowflaked", instance="b", datacenter_id="0", worker_id="3"}
        values: 1x8
      - series: snowflaked_ready{job="snowflaked", instance="a"}
        values: 1x8
      - series: snowflaked_ready{job="snowflaked", instance="b"}
        values: 1x8
    alert_rule_test:
      - {alertname: SnowflakedSlotHeldTwice, eval_time: 15s, exp_alerts: []}
      - alertname: SnowflakedSlotHeldTwice
        eval_time: 30s
        exp_alerts:
          - exp_labels: {job: snowflaked, datacenter_id: 0, worker_id: 3, severity: critical}
            exp_annotations:
              summary: "2 servers issue IDs as slot 0-3."
              runbook_url: docs/operations.md#snowflakedslotheldtwice

  - name: a holder whose lease has ended, another datacenter and another job share no slot
    interval: 15s
    input_series:
      - series: snowflaked_slot_info{job="snowflaked", instance="a", datacenter_id="0", worker_id="3"}
        values: 1x8
      - series: snowflaked_slot_info{job="snowflaked", instance="expired", datacenter_id="0", worker_id="3"}
        values: 1x8
      - series: snowflaked_slot_info{job="snowflaked", instance="far", datacenter_id="1", worker_id="3"}
        values: 1x8
      - series: snowflaked_slot_info{instance="other", job="snowflaked-staging", datacenter_id="0", worker_id="3"}
        values: 1x8
      - series: snowflaked_ready{job="snowflaked", instance="a"}
        values: 1x8
      - series: snowflaked_ready{job="snowflaked", instance="expired"}
        values: 0x8
      - series: snowflaked_ready{job="snowflaked", instance="far"}
        values: 1x8
      - series: snowflaked_ready{instance="other", job="snowflaked-staging"}
        values: 1x8
    alert_rule_test:
      - {alertname: SnowflakedSlotHeldTwice, eval_time: 2m, exp_alerts: []}

  - name: one clock refusal fires for five minutes, and other errors do not
    interval: 15s
    input_series:
      - series: snowflaked_errors_total{job="snowflaked", instance="a", method="get_id", error="InvalidSystemClock"}
        values: 0x7 1x40
      - series: snowflaked_errors_total{job="snowflaked", instance="b", method="get_id", error="RateLimited"}
        values: 0+5x48
    alert_rule_test:
      - {alertname: SnowflakedClockRefusals, eval_time: 1m, exp_alerts: []}
      - alertname: SnowflakedClockRefusals
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: a, severity: warning}
            exp_annotations:
              summary: "a refused calls because of its clock."
              runbook_url: docs/operations.md#snowflakedclockrefusals
      - {alertname: SnowflakedClockRefusals, eval_time: 8m, exp_alerts: []}

  - name: a clock that stays over a second off fires, behind or ahead
    interval: 15s
    input_series:
      - series: snowflaked_clock_skew_seconds{job="snowflaked", instance="a"}
        values: -3x24
      - series: snowflaked_clock_skew_seconds{job="snowflaked", instance="b"}
        values: 2x24
      - series: snowflaked_clock_skew_seconds{job="snowflaked", instance="c"}
        values: 0.2x24
    alert_rule_test:
      - {alertname: SnowflakedClockSkew, eval_time: 4m, exp_alerts: []}
      - alertname: SnowflakedClockSkew
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: a, severity: warning}
            exp_annotations:
              summary: "The clock of a is 3s from the cluster's."
              runbook_url: docs/operations.md#snowflakedclockskew
          - exp_labels: {job: snowflaked, instance: b, severity: warning}
            exp_annotations:
              summary: "The clock of b is 2s from the cluster's."
              runbook_url: docs/operations.md#snowflakedclockskew

  - name: an outage of ZooKeeper fires, and an election does not
    interval: 15s
    input_series:
      - series: snowflaked_zookeeper_connected{job="snowflaked", instance="a"}
        values: 1x3 0x20
      - series: snowflaked_zookeeper_connected{job="snowflaked", instance="b"}
        values: 1x7 0 1x20
    alert_rule_test:
      - {alertname: SnowflakedZooKeeperLost, eval_time: 1m45s, exp_alerts: []}
      - alertname: SnowflakedZooKeeperLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: a, severity: warning}
            exp_annotations:
              summary: "a cannot reach ZooKeeper."
              runbook_url: docs/operations.md#snowflakedzookeeperlost

  - name: a lease that is not renewed fires past its half, and goes on firing at its end
    interval: 15s
    input_series:
      - series: snowflaked_lease_remaining_seconds{job="snowflaked", instance="a"}
        values: 3600-15x240 0x40
      - series: snowflaked_lease_max_seconds{job="snowflaked", instance="a"}
        values: 3600x280
      - series: snowflaked_slot_info{job="snowflaked", instance="a", datacenter_id="0", worker_id="0"}
        values: 1x280
    alert_rule_test:
      - {alertname: SnowflakedLeaseRunningOut, eval_time: 30m, exp_alerts: []}
      - alertname: SnowflakedLeaseRunningOut
        eval_time: 32m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: a, severity: critical}
            exp_annotations:
              summary: "a cannot renew its lease, and has 28m 0s left."
              runbook_url: docs/operations.md#snowflakedleaserunningout
      - alertname: SnowflakedLeaseRunningOut
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: a, severity: critical}
            exp_annotations:
              summary: "a cannot renew its lease, and has 0s left."
              runbook_url: docs/operations.md#snowflakedleaserunningout

  - name: a young lease that is not renewed fires at once
    interval: 15s
    input_series:
      - series: snowflaked_lease_remaining_seconds{job="snowflaked", instance="a"}
        values: 600-15x20
      - series: snowflaked_lease_max_seconds{job="snowflaked", instance="a"}
        values: 3600x20
    alert_rule_test:
      - alertname: SnowflakedLeaseRunningOut
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: a, severity: critical}
            exp_annotations:
              summary: "a cannot renew its lease, and has 8m 0s left."
              runbook_url: docs/operations.md#snowflakedleaserunningout

  - name: healthy leases stay quiet, however short
    interval: 15s
    input_series:
      - series: snowflaked_lease_remaining_seconds{job="snowflaked", instance="just-started"}
        values: 60 150+150x19
      - series: snowflaked_lease_max_seconds{job="snowflaked", instance="just-started"}
        values: 3600x20
      - series: snowflaked_lease_remaining_seconds{job="snowflaked", instance="small-lease"}
        values: 10 7 9 8 10 9 8 7 10 7 9 8 10 9 8 7 10 7 9 8 10
      - series: snowflaked_lease_max_seconds{job="snowflaked", instance="small-lease"}
        values: 10x20
      - series: snowflaked_lease_remaining_seconds{job="snowflaked", instance="wiped-and-restarted"}
        values: 3600x3 60 150+150x15
      - series: snowflaked_lease_max_seconds{job="snowflaked", instance="wiped-and-restarted"}
        values: 3600x20
      - series: snowflaked_lease_remaining_seconds{job="snowflaked", instance="restarted-with-a-smaller-lease"}
        values: 600-15x20
      - series: snowflaked_lease_max_seconds{job="snowflaked", instance="restarted-with-a-smaller-lease"}
        values: 60x20
      - series: snowflaked_lease_remaining_seconds{job="snowflaked", instance="waiting-for-a-slot"}
        values: 0x20
      - series: snowflaked_lease_max_seconds{job="snowflaked", instance="waiting-for-a-slot"}
        values: 3600x20
    alert_rule_test:
      - {alertname: SnowflakedLeaseRunningOut, eval_time: 0s, exp_alerts: []}
      - {alertname: SnowflakedLeaseRunningOut, eval_time: 1m, exp_alerts: []}
      - {alertname: SnowflakedLeaseRunningOut, eval_time: 1m45s, exp_alerts: []}
      - {alertname: SnowflakedLeaseRunningOut, eval_time: 2m, exp_alerts: []}
      - {alertname: SnowflakedLeaseRunningOut, eval_time: 2m15s, exp_alerts: []}
      - {alertname: SnowflakedLeaseRunningOut, eval_time: 5m, exp_alerts: []}

  - name: under an eighth of a pool free fires, and a server with a fixed worker ID does not
    interval: 1m
    input_series:
      - series: snowflaked_free_slots{job="snowflaked", instance="a"}
        values: 3x12
      - series: snowflaked_pool_slots{job="snowflaked", instance="a"}
        values: 32x12
      - series: snowflaked_slot_info{job="snowflaked", instance="a", datacenter_id="0", worker_id="0"}
        values: 1x12
      - series: snowflaked_free_slots{job="snowflaked", instance="b"}
        values: 4x12
      - series: snowflaked_pool_slots{job="snowflaked", instance="b"}
        values: 32x12
      - series: snowflaked_slot_info{job="snowflaked", instance="b", datacenter_id="1", worker_id="0"}
        values: 1x12
      - series: snowflaked_free_slots{job="snowflaked", instance="fixed"}
        values: 0x12
      - series: snowflaked_pool_slots{job="snowflaked", instance="fixed"}
        values: 1x12
      - series: snowflaked_slot_info{job="snowflaked", instance="fixed", datacenter_id="2", worker_id="0"}
        values: 1x12
    alert_rule_test:
      - {alertname: SnowflakedFewFreeSlots, eval_time: 9m, exp_alerts: []}
      - alertname: SnowflakedFewFreeSlots
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: snowflaked, datacenter_id: 0, severity: warning}
            exp_annotations:
              summary: "Free slots in datacenter 0: 3."
              runbook_url: docs/operations.md#snowflakedfewfreeslots

  - name: a failed write of the mark fires for five minutes
    interval: 15s
    input_series:
      - series: snowflaked_mark_write_failures_total{job="snowflaked", instance="a"}
        values: 0x7 1x40
      - series: snowflaked_mark_write_failures_total{job="snowflaked", instance="b"}
        values: 0x48
    alert_rule_test:
      - {alertname: SnowflakedMarkWriteFailures, eval_time: 1m, exp_alerts: []}
      - alertname: SnowflakedMarkWriteFailures
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: a, severity: critical}
            exp_annotations:
              summary: "a failed to write to its state directory."
              runbook_url: docs/operations.md#snowflakedmarkwritefailures
      - {alertname: SnowflakedMarkWriteFailures, eval_time: 8m, exp_alerts: []}

  - name: a gap fires for an hour, even one from before the first scrape
    interval: 1m
    input_series:
      - series: snowflaked_ledger_gaps_total{job="snowflaked", instance="a", reason="disk_full"}
        values: 0x4 1x70
      - series: snowflaked_ledger_gaps_total{job="snowflaked", instance="b", reason="damaged"}
        values: _x5 1x70
      - series: snowflaked_ledger_gap_open{job="snowflaked", instance="c", reason="disk_error"}
        values: 0x71 1x10
    alert_rule_test:
      - {alertname: SnowflakedLedgerGaps, eval_time: 4m, exp_alerts: []}
      - alertname: SnowflakedLedgerGaps
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: a, severity: warning, reason: disk_full}
            exp_annotations:
              summary: "The ledger of a has a gap: disk_full."
              runbook_url: docs/operations.md#snowflakedledgergaps
          - exp_labels: {job: snowflaked, instance: b, severity: warning, reason: damaged}
            exp_annotations:
              summary: "The ledger of b has a gap: damaged."
              runbook_url: docs/operations.md#snowflakedledgergaps
      - {alertname: SnowflakedLedgerGaps, eval_time: 70m, exp_alerts: []}
      - alertname: SnowflakedLedgerGaps
        eval_time: 75m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: c, severity: warning, reason: disk_error}
            exp_annotations:
              summary: "The ledger of c has a gap: disk_error."
              runbook_url: docs/operations.md#snowflakedledgergaps

  - name: the layout's last year fires once for all servers
    interval: 1m
    input_series:
      - series: snowflaked_layout_remaining_seconds{job="snowflaked", instance="a"}
        values: 31536600-60x30
      - series: snowflaked_layout_remaining_seconds{job="snowflaked", instance="b"}
        values: 31536600-60x30
    alert_rule_test:
      - {alertname: SnowflakedLayoutEnding, eval_time: 15m, exp_alerts: []}
      - alertname: SnowflakedLayoutEnding
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: snowflaked, severity: warning}
            exp_annotations:
              summary: "The ID layout has no timestamps left in 364d 23h 40m 0s."
              runbook_url: docs/operations.md#snowflakedlayoutending

  - name: a lead after a step of the clock fires, and the short one after a crash does not
    interval: 15s
    input_series:
      - series: snowflaked_clock_lead_seconds{job="snowflaked", instance="a"}
        values: 0 2 0 600x4
    alert_rule_test:
      - {alertname: SnowflakedClockLead, eval_time: 15s, exp_alerts: []}
      - alertname: SnowflakedClockLead
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: a, severity: warning}
            exp_annotations:
              summary: "The IDs of a run 10m 0s ahead of its clock."
              runbook_url: docs/operations.md#snowflakedclocklead

  - name: a counter warns before its reserve runs out, and long before its max
    interval: 15s
    input_series:
      - series: snowflaked_counters_reserve_seconds{job="snowflaked", instance="a", counter="orders"}
        values: 600-15x40
      - series: snowflaked_counters_used_ratio{job="snowflaked", instance="a", counter="orders"}
        values: 0.7x8 0.8x8
      - series: snowflaked_counters_used_ratio{job="snowflaked", instance="b", counter="orders"}
        values: 0.7x8 0.8x8
    alert_rule_test:
      - {alertname: SnowflakedCounterReserveLow, eval_time: 4m, exp_alerts: []}
      - alertname: SnowflakedCounterReserveLow
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: a, counter: orders, severity: critical}
            exp_annotations:
              summary: "a has under 6 minutes of counter orders reserved."
              runbook_url: docs/operations.md#snowflakedcounterreservelow
      - {alertname: SnowflakedCounterNearMax, eval_time: 1m, exp_alerts: []}
      - alertname: SnowflakedCounterNearMax
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: snowflaked, counter: orders, severity: warning}
            exp_annotations:
              summary: "Counter orders has used 80% of its numbers."
              runbook_url: docs/operations.md#snowflakedcounternearmax

  - name: a repair fires once for the cluster
    interval: 15s
    input_series:
      - series: snowflaked_cluster_repairs_total{job="snowflaked", instance="a"}
        values: 0x4 1x4
      - series: snowflaked_cluster_repairs_total{job="snowflaked", instance="b"}
        values: 0x4 1x4
    alert_rule_test:
      - {alertname: SnowflakedClusterRepaired, eval_time: 1m, exp_alerts: []}
      - alertname: SnowflakedClusterRepaired
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: snowflaked, severity: critical}
            exp_annotations:
              summary: "ZooKeeper lost data. The cluster was repaired, and its free slots are fenced."
              runbook_url: docs/operations.md#snowflakedclusterrepaired

  - name: a lease that is not renewed fires, though the server is connected
    interval: 15s
    input_series:
      - series: snowflaked_zookeeper_connected{job="snowflaked", instance="a"}
        values: 1x10
      - series: snowflaked_lease_renewal_age_seconds{job="snowflaked", instance="a"}
        values: 1+15x10
    alert_rule_test:
      - alertname: SnowflakedZooKeeperLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: snowflaked, instance: a, severity: warning}
            exp_annotations:
              summary: "a cannot reach ZooKeeper."
              runbook_url: docs/operations.md#snowflakedzookeeperlost
