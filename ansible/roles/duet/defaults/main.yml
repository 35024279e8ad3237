---
# docs/deploy.md describes these.
duet_address: "{{ ansible_host | default(inventory_hostname) }}"
duet_region: ""
duet_power: 1

duet_chain_id: duet
duet_genesis_flags: []

duet_p2p_port: 26656
duet_rpc_port: 26657
duet_rpc_bind: 127.0.0.1
duet_retain_bytes: 0
duet_config: {}

duet_tune: true
duet_time_sync: true
duet_time_servers: []
duet_max_clock_error_ms: 50

duet_wave_size: "{{ (groups.duet | length / 10) | round(0, 'ceil') | int }}"
duet_keep_quorum: true
duet_health_wait_s: 120
duet_boot_wait_s: 0

duet_sweep_mbit_s: 0
