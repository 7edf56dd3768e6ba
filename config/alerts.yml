# Example Prometheus rules. They expect a scrape job called pplpd.
groups:
  - name: pplpd
    rules:
      - alert: PplpdDown
        expr: up{job="pplpd"} == 0
        for: 5m
        annotations:
          summary: The daemon does not answer. See journalctl -u pplpd.
      - alert: PplpdLedgerFailing
        expr: pplpd_ledger_failed == 1
        for: 1m
        annotations:
          summary: The ledger cannot be written, so every peer is refused. Check the disk or the database.
      - alert: PplpdReplicasDiffer
        expr: pplpd_replicas_differing > 0
        for: 15m
        annotations:
          summary: Replicas differ in their {{ $labels.aspect }}. Run pplpd status.
      - alert: PplpdReloadFailed
        expr: pplpd_reload_failed == 1
        for: 15m
        annotations:
          summary: The daemon still serves its old state. Run pplpd check.
      - alert: PplpdGraphShrank
        expr: pplpd_graph_shrunk == 1
        annotations:
          summary: The graph has lost many links, so counts may be too low, or refused. Run pplpd status.
      - alert: PplpdCertificateExpiring
        expr: pplpd_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        annotations:
          summary: The certificate of {{ $labels.name }} expires within 30 days.
      - alert: PplpdBudgetNearlySpent
        expr: pplpd_budget_left{limit!="total_pairs"} < 0.2 * pplpd_budget_limit
        annotations:
          summary: "{{ $labels.peer }} has used over 80% of {{ $labels.limit }}. Read pplpd audit."
      - alert: PplpdTotalPairsNearlySpent
        expr: pplpd_budget_left{limit="total_pairs"} < 0.2 * pplpd_budget_limit
        annotations:
          summary: "{{ $labels.peer }} has used over 80% of total_pairs, which never renews."
      - alert: PplpdPolicyExpiring
        expr: pplpd_policy_expiry_timestamp_seconds - time() < 30 * 86400
        annotations:
          summary: Answers to {{ $labels.peer }} stop within 30 days. To go on, change expires.
      - alert: PplpdPeerKeepsAsking
        expr: sum by (peer) (increase(pplpd_queries_total{role="answered", outcome="refused"}[1h])) > 1000
        annotations:
          summary: "{{ $labels.peer }} goes on asking after refusals. Read pplpd audit."
      - alert: PplpdPeerUnreachable
        expr: pplpd_peer_unreachable == 1
        for: 30m
        annotations:
          summary: We cannot reach {{ $labels.peer }}. Run pplpd status.
      - alert: PplpdGraphOld
        expr: time() - pplpd_graph_timestamp_seconds > 8 * 86400
        annotations:
          summary: The graph in use is over eight days old. Check its export, and run pplpd reload.
      - alert: PplpdOwnBudgetNearlySpent
        expr: pplpd_own_budget_left < 0.2 * pplpd_own_budget_limit
        annotations:
          summary: We have used over 80% of {{ $labels.limit }} at {{ $labels.peer }}.
      - alert: PplpdJobsStuck
        expr: pplpd_jobs{state="waiting"} > 0
        for: 26h
        annotations:
          summary: Jobs have waited for longer than a default window. Run pplpd jobs.
