---
# A sweep overrides the name, and so has its own user, keys, data and unit.
duet_name: duet
duet_perf: false

duet_home: /var/lib/{{ duet_name }}
duet_root: /opt/{{ duet_name }}
duet_rpc: "{{ '127.0.0.1' if duet_rpc_bind == '0.0.0.0' else duet_rpc_bind }}:{{ duet_rpc_port }}"

duet_identity:
  name: "{{ inventory_hostname }}"
  region: "{{ duet_region }}"
  address: "{{ duet_address }}:{{ duet_p2p_port }}"
  power: "{{ duet_power | int }}"

duet_base_config:
  p2p: {listen: "0.0.0.0:{{ duet_p2p_port }}"}
  rpc: {listen: "{{ duet_rpc_bind }}:{{ duet_rpc_port }}"}
  storage: {retain_bytes: "{{ duet_retain_bytes | int }}"}

# A release is a binary with its config and its unit, so that the three change and roll back as one.
duet_release_files:
  config.toml: "{{ duet_base_config | combine(duet_config, recursive=true) | duet_toml }}"
  unit: "{{ lookup('ansible.builtin.template', 'duet.service.j2') }}"

duet_packages: >-
  {{ ['iputils-ping', 'iproute2']
     + (['chrony'] if duet_time_sync | bool else [])
     + ([duet_perf_package] if duet_perf | bool else []) }}
duet_perf_package: >-
  {{ 'linux-tools-' ~ ansible_facts.kernel if ansible_facts.distribution == 'Ubuntu' else 'linux-perf' }}
