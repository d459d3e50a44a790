groups:
  - name: gridsniff
    rules:
      - alert: GridsniffWatchDown
        expr: up{job="gridsniff"} == 0
        for: 5m
        annotations:
          summary: "The watcher does not answer, so nothing is known of the fleet"
      - alert: GridsniffBrokerLost
        expr: gridsniff_watch_connected == 0
        for: 2m
        annotations:
          summary: "The watcher has lost its broker, so nothing is known of the fleet"
      - alert: GridsniffHistoryFailing
        expr: gridsniff_history_up == 0
        for: 5m
        annotations:
          summary: "The history cannot be written, and records wait at the broker"
      - alert: GridsniffNodeQuiet
        expr: gridsniff_node_quiet_seconds > 300 and gridsniff_node_up == 1
        for: 5m
        annotations:
          summary: "{{ $labels.node }} seems online, but sends nothing"
      - alert: GridsniffMetersFailing
        expr: gridsniff_meters{verdict="failing"} > 0
        for: 1h
        annotations:
          summary: "{{ $value }} meters at {{ $labels.node }} give no readings; see its page"
      - alert: GridsniffNodeOffline
        expr: gridsniff_node_up == 0
        for: 10m
        annotations:
          summary: "{{ $labels.node }} is offline"
      - alert: GridsniffNodeUnhealthy
        expr: gridsniff_node_healthy == 0 and gridsniff_node_up == 1
        for: 10m
        annotations:
          summary: "{{ $labels.node }} has a problem; see its page"
      - alert: GridsniffPoorCover
        expr: gridsniff_covered_ratio < 0.95
        for: 15m
        annotations:
          summary: "{{ $labels.node }} misses part of the line"
      - alert: GridsniffNoFrames
        expr: increase(gridsniff_frames_total{integrity="ok"}[30m]) == 0 and on (node, source) gridsniff_stations > 0
        for: 30m
        annotations:
          summary: "{{ $labels.node }} no longer hears its meters"
      - alert: GridsniffNoiseRose
        expr: gridsniff_noise_floor_db - avg_over_time(gridsniff_noise_floor_db[1d]) > 6
        for: 15m
        annotations:
          summary: "The noise at {{ $labels.node }} has risen by 6 dB"
      - alert: GridsniffMetersAtRisk
        expr: (gridsniff_stations_silent + gridsniff_stations_without_margin) / gridsniff_stations > 0.1
        for: 1h
        annotations:
          summary: "A tenth of the meters at {{ $labels.node }} are silent or have no margin"
