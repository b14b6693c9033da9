# Example alerts. The limits come from each pack's own configuration. They inform; they protect nothing.
groups:
  - name: packrank
    rules:
      - alert: PackrankMonitorDown
        expr: up{job="packrank"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The monitor at {{ $labels.instance }} does not answer"}

      - alert: PackrankServiceDown
        expr: packrank_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The service is stopped or hung"}

      - alert: PackrankReadingsOld
        expr: packrank_readings_current == 0 and packrank_up == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The pack's readings are old or not believed"}

      - alert: PackrankLatched
        expr: packrank_fault{reaction="latch"} == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.fault }} keeps the pack disconnected until it is reset"}

      - alert: PackrankStopped
        expr: packrank_fault{reaction="stop"} == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.fault }} keeps the pack disconnected"}

      - alert: PackrankCellLost
        expr: packrank_cell_lost == 1 unless packrank_cell_excluded == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Cell {{ $labels.cell }} is out of use"}

      - alert: PackrankCellHot
        expr: >
          packrank_cell_temperature_celsius
          > ignoring(cell, bound) group_left packrank_temperature_limit_celsius{bound="high"}
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Cell {{ $labels.cell }} is at {{ $value }} °C"}

      - alert: PackrankCellVoltage
        expr: >
          packrank_cell_voltage_volts
          > ignoring(cell, bound) group_left packrank_cell_voltage_limit_volts{bound="high"}
          or packrank_cell_voltage_volts
          < ignoring(cell, bound) group_left packrank_cell_voltage_limit_volts{bound="low"}
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Cell {{ $labels.cell }} is at {{ $value }} V"}

      - alert: PackrankFinding
        expr: packrank_finding == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Cell {{ $labels.cell }} has a finding of the kind {{ $labels.kind }}; see packrank status"}

      - alert: PackrankCellWorn
        expr: packrank_cell_soh_ratio < 0.8
        for: 1d
        labels: {severity: info}
        annotations: {summary: "Cell {{ $labels.cell }} has lost a fifth of its capacity"}

      - alert: PackrankDeadlinesMissed
        expr: increase(packrank_deadline_misses_total[10m]) > 3
        labels: {severity: warning}
        annotations: {summary: "The gateway is too busy for its period"}

      - alert: PackrankNotRecording
        expr: increase(packrank_unrecorded_steps_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The disk does not take the recording"}
