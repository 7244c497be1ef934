# Prometheus alert rules for nodes that are scraped as the job "kcensus". docs/operations.md says what to do.
groups:
  - name: kcensus
    rules:
      - alert: KcensusNodeDown
        expr: up{job="kcensus"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer" }
      - alert: KcensusNotServing
        expr: kcensus_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot serve; /readyz says why" }
      - alert: KcensusDiverged
        expr: kcensus_diverged == 1
        labels: { severity: critical }
        annotations: { summary: "The data of {{ $labels.instance }} differs from the majority's" }
      - alert: KcensusRolledBack
        expr: kcensus_rolled_back == 1
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} started from an old copy of its directory" }
      - alert: KcensusPeerSuspected
        expr: kcensus_peer_suspected == 1
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} does not hear {{ $labels.peer }}" }
      - alert: KcensusReplicaBehind
        expr: kcensus_peer_behind_bundles > 1000
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} stays behind {{ $labels.peer }}" }
      - alert: KcensusRequestsFailing
        expr: rate(kcensus_failed_requests_total[5m]) / rate(kcensus_requests_total[5m]) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "Over 1% of the requests at {{ $labels.instance }} fail" }
      - alert: KcensusCommandsSlow
        expr: histogram_quantile(0.99, rate(kcensus_command_duration_seconds_bucket{kind=~"read|write"}[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "One {{ $labels.kind }} in 100 at {{ $labels.instance }} takes over a second" }
      - alert: KcensusDiskStalled
        expr: kcensus_disk_stalled_seconds > 0
        labels: { severity: critical }
        annotations: { summary: "A write to the disk of {{ $labels.instance }} does not finish" }
      - alert: KcensusDiskSlow
        expr: histogram_quantile(0.99, rate(kcensus_log_sync_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "One sync in 100 at {{ $labels.instance }} takes over 100 ms" }
      - alert: KcensusDiskFilling
        expr: kcensus_disk_free_bytes < kcensus_disk_used_bytes or kcensus_disk_free_bytes / kcensus_disk_total_bytes < 0.1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The disk of {{ $labels.instance }} is nearly full, or has no room for a checkpoint" }
      - alert: KcensusMemoryFilling
        expr: kcensus_data_bytes / kcensus_memory_limit_bytes > 0.85
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The data at {{ $labels.instance }} nears the limit at which writes get OOM" }
      - alert: KcensusClockSkewed
        expr: abs(kcensus_clock_skew_seconds) > 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The clock of {{ $labels.instance }} is off the cluster's time" }
      - alert: KcensusCertificateExpiring
        expr: kcensus_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations: { summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} expires within 30 days" }
      - alert: KcensusCertificateExpiringSoon
        expr: kcensus_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        labels: { severity: critical }
        annotations: { summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} expires within 7 days" }
      - alert: KcensusReloadFailed
        expr: kcensus_reload_failed == 1
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} kept its old certificates and passwords, and may not start again" }
      - alert: KcensusLoginsFailing
        expr: rate(kcensus_failed_logins_total[5m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} is given many wrong passwords" }
