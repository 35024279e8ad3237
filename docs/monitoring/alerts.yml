# Prometheus alerting rules for Duet nodes. Name this file under rule_files.
groups:
  - name: duet
    rules:
      - alert: DuetDown
        # The job's name is that of the scrape config.
        expr: up{job="duet"} == 0
        for: 1m
        annotations:
          summary: The node has stopped, or is still starting. The end of its log says why.
      - alert: DuetStateSync
        expr: duet_problem{kind="state_sync"} == 1
        for: 30m
        annotations:
          summary: The node still joins from a snapshot. The log says how far it is, or what it waits for.
      - alert: DuetStalled
        expr: duet_problem{kind="stalled"} == 1
        for: 30s
        annotations:
          summary: The node commits nothing. `duet status` says what it waits for.
      - alert: DuetValidatorMissing
        # The names behind the problems "absent" and "stalled".
        expr: duet_validator_missing == 1
        for: 1m
        annotations:
          summary: No votes come from {{ $labels.validator }}.
      - alert: DuetCutOff
        expr: duet_problem{kind=~"no_peers|too_far_behind"} == 1
        for: 1m
        annotations:
          summary: The node has no peer to get blocks from ({{ $labels.kind }}).
      - alert: DuetSlow
        expr: duet_problem{kind=~"slow_execution|slow_disk|unresponsive"} == 1
        for: 1m
        annotations:
          summary: The application, the disk or the host holds the node up ({{ $labels.kind }}).
      - alert: DuetClock
        expr: duet_problem{kind=~"clock|peer_clock"} == 1
        for: 30s
        annotations:
          summary: A clock is off. The log says whose, and by how much.
      - alert: DuetNotTakingPart
        expr: duet_problem{kind=~"suspended|signing_paused"} == 1
        for: 5m
        annotations:
          summary: The validator does not propose ({{ $labels.kind }}).
      - alert: DuetBehind
        expr: duet_problem{kind="behind"} == 1
        for: 5m
        annotations:
          summary: The node is behind its peers.
      - alert: DuetNotStarted
        expr: duet_problem{kind="before_genesis"} == 1
        for: 1d
        annotations:
          summary: The node still waits for the genesis time. Check that time, and the host's clock.
      - alert: DuetKeyInUseElsewhere
        expr: duet_problem{kind="key_in_use"} == 1
        annotations:
          summary: Another node votes with this key. Stop the copy, then restart the node that has the full vote log.
      - alert: DuetOutdated
        expr: duet_problem{kind="outdated"} == 1
        annotations:
          summary: The validators have agreed on rules that this build lacks. Upgrade it before they start.
      - alert: DuetEquivocation
        expr: increase(duet_equivocations_total[10m]) > 0
        annotations:
          summary: A validator signed conflicting messages. The log names it.
      - alert: DuetPeersMissing
        expr: duet_problem{kind="unreachable"} == 1
        for: 10m
        annotations:
          summary: A neighbour cannot be reached. The log says why.
      - alert: DuetShardSaturated
        expr: rate(duet_shard_cpu_seconds_total[5m]) > 0.9
        for: 10m
        annotations:
          summary: One thread limits the node.
