# Prometheus alert rules for `pmu-hil watch`. List this file under `rule_files`, and name the job pmu-hil.
groups:
  - name: pmu-hil
    rules:
      - alert: PmuFault
        expr: pmu_fault_now == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.station }} has a fault of its clock, timestamps or sensor."
      - alert: PmuHadFault  # one that was over before the next scrape, too
        expr: >-
          sum without (kind, severity) (increase(pmu_events_total{severity="fault"}[15m])) > 0
          unless pmu_fault_now == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }} had a fault in the last 15 minutes, which is over."
      - alert: PmuNotJudged
        expr: pmu_up == 1 unless pmu_fault_now == 1 unless increase(pmu_judged_seconds_total[30m]) > 900
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.station }} is judged less than half of the time."
      - alert: PmuSilent
        expr: pmu_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.station }} sends nothing."
      - alert: PmuFlagged
        expr: pmu_locked == 0 or pmu_data_valid == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }} flags its clock as unlocked, or its data as invalid."
      - alert: PmuAlarm
        expr: pmu_alarm == 1
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.alarm }} of {{ $labels.station }} is beyond its limit."
      - alert: PmuSourceDown
        expr: pmu_source_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} gives no data."
      - alert: PmuWatchDown
        expr: up{job="pmu-hil"} == 0 or time() - pmu_watch_updated_seconds > 60
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "pmu-hil watch does not answer, or its figures have stopped."
      - alert: PmuWatchProblem
        expr: pmu_watch_problems > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "pmu-hil watch cannot store or send something. Its page says what."
