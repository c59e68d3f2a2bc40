# Prometheus alert rules for irrmirror. They assume a scrape job of that name.
groups:
  - name: irrmirror
    rules:
      - alert: IrrmirrorDown
        expr: up{job="irrmirror"} == 0 or irrmirror_database_up == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} or its database does not answer"}

      - alert: IrrmirrorSourceExpired
        expr: irrmirror_source_expired == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.source }} has been silent too long; filters are going stale"}

      - alert: IrrmirrorSourceStopped
        expr: irrmirror_source_state{state=~"halted|needs-key|needs-snapshot"} == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.source }} is {{ $labels.state }}; see irrmirror status"}

      - alert: IrrmirrorFork
        expr: irrmirror_source_forks > 0 and irrmirror_source_alarms > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.source }} has signed two transactions under one number"}

      - alert: IrrmirrorQueriesUnanswered
        expr: sum by (instance) (rate(irrmirror_queries_total{result="not-ready"}[10m])) > 0
        labels: {severity: critical}
        annotations: {summary: "Whois clients are turned away, since a source is not loaded"}

      - alert: IrrmirrorSourceFailing
        expr: irrmirror_source_state{state=~"failing|empty"} == 1
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.source }} is {{ $labels.state }}; see irrmirror status"}

      - alert: IrrmirrorSourceBehind
        expr: irrmirror_source_lag > 0 or irrmirror_source_held > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.source }} does not catch up"}

      - alert: IrrmirrorTransactionFailed
        expr: increase(irrmirror_source_failed_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "A transaction of {{ $labels.source }} failed; see irrmirror log --failed"}

      - alert: IrrmirrorAlarm
        expr: irrmirror_source_alarms > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.source }} has an alarm; see irrmirror status"}

      - alert: IrrmirrorNewKey
        expr: irrmirror_source_keys_pending > 0
        labels: {severity: info}
        annotations: {summary: "{{ $labels.source }} lists a new key; see irrmirror keys list"}

      - alert: IrrmirrorPeerDown
        expr: irrmirror_peer_up == 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.peer }} cannot be reached"}

      - alert: IrrmirrorRpkiStale
        expr: irrmirror_rpki_state{state=~"stale|expired"} == 1
        labels: {severity: critical}
        annotations: {summary: "The RPKI payloads are {{ $labels.state }}; see irrmirror status"}

      - alert: IrrmirrorRpkiFailing
        expr: irrmirror_rpki_state{state=~"empty|failing"} == 1
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The RPKI payloads are not being renewed; see irrmirror status"}

      # Some small repository or other is always down.
      - alert: IrrmirrorRpkiRepositoryFailing
        expr: >
          irrmirror_rpki_repository_state{state="failing"} == 1
          and ignoring (state) max_over_time(irrmirror_rpki_repository_vrps[7d]) > 1000
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.repository }} cannot be fetched, so its ROAs are expiring"}

      - alert: IrrmirrorRpkiAnchorShrunk
        expr: irrmirror_rpki_anchor_vrps < 0.9 * max_over_time(irrmirror_rpki_anchor_vrps[1d])
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.anchor }} has lost over a tenth of its VRPs within a day"}
