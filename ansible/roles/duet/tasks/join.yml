---
# A host that is added to a pruned chain starts from a snapshot, and trusts a block of a running host.
- name: Look for a chain
  ansible.builtin.stat: {path: "{{ duet_home }}/data/commits"}
  register: duet_chain

- name: Ask the running nodes for their last block
  ansible.builtin.uri: {url: "http://{{ duet_rpc }}/status", use_proxy: false}
  register: duet_sync
  failed_when: false
  when: duet_chain.stat.exists

- name: Give a new node a block to trust
  ansible.builtin.copy:
    content: |
      DUET_FLAGS=--trust={{ duet_pruned[0].latest_block_height }}:{{ duet_pruned[0].latest_block_hash }}
    dest: "{{ duet_root }}/flags"
    mode: "0644"
  when: not duet_chain.stat.exists and duet_pruned | length > 0
  vars:
    duet_pruned: >-
      {{ ansible_play_hosts | map('extract', hostvars, 'duet_sync')
         | selectattr('status', 'defined') | selectattr('status', 'eq', 200)
         | map(attribute='json.result.sync_info') | rejectattr('catching_up')
         | rejectattr('earliest_block_height', 'in', ['0', '1']) | list }}
