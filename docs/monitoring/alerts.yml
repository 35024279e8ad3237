# Prometheus alerting rules for Duet nodes. Name this file under rule_files.
groups:
  - name: duet
    rules:
      - alert: DuetStalled
        expr: increase(duet_height[2m]) == 0
        for: 1m
        annotations:
          summary: The node commits nothing. If all do, over a third of the power is away.
      - alert: DuetBehind
        expr: duet_catching_up == 1
        for: 5m
        annotations:
          summary: The node is behind its peers.
      - alert: DuetKeyInUseElsewhere
        expr: duet_signing_stopped == 1
        annotations:
          summary: Another node votes with this key. Stop it, then restart this one.
      - alert: DuetEquivocation
        expr: increase(duet_equivocations_total[10m]) > 0
        annotations:
          summary: A validator signed conflicting messages. The log names it.
      - alert: DuetPeersMissing
        expr: duet_missing_peers > 0
        for: 10m
        annotations:
          summary: A neighbour cannot be reached. The log says why.
      - alert: DuetShardSaturated
        expr: rate(duet_shard_cpu_seconds_total[5m]) > 0.9
        for: 10m
        annotations:
          summary: One thread limits the node.
