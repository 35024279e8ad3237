---
# Includes itself until every host runs its release.
- name: See which nodes commit
  duet_status:
    name: "{{ duet_name }}"
    rpc: "{{ duet_rpc }}"
    wait_s: "{{ [duet_health_wait_s | int, 30] | min }}"
  register: duet_now

- name: Choose the next wave
  ansible.builtin.set_fact:
    duet_waiting: "{{ ansible_play_hosts | map('extract', hostvars) | duet_stale('duet_now') }}"
    duet_wave: >-
      {{ ansible_play_hosts | map('extract', hostvars)
         | duet_next_wave(duet_wave_size | int, duet_keep_quorum | bool) }}
  run_once: true

- name: Require that the quorum survives
  ansible.builtin.assert:
    that: duet_wave | length > 0 or duet_waiting | length == 0
    fail_msg: >-
      Restarting any of {{ duet_waiting | join(', ') }} would leave at most two thirds of the power
      committing, so they keep their release. Bring the other validators back, or accept a pause
      with -e duet_keep_quorum=false.
    quiet: true

- name: Upgrade the wave
  when: inventory_hostname in duet_wave
  block:
    - name: Select the release
      ansible.builtin.import_tasks: select.yml

    - name: Restart the node
      ansible.builtin.systemd_service: {name: "{{ duet_name }}", state: restarted, enabled: true}

    # A node of a halted chain cannot commit until others have been restarted too.
    - name: Wait until the node is as well as before
      duet_status:
        name: "{{ duet_name }}"
        rpc: "{{ duet_rpc }}"
        wait_s: "{{ duet_health_wait_s }}"
        until: "{{ 'committing' if duet_now.healthy else 'answering' }}"
      register: duet_restarted
      failed_when: not duet_restarted.healthy
  rescue:
    - name: Select the previous release
      ansible.builtin.import_tasks: select.yml
      vars:
        duet_selected: "{{ duet_now.release }}"

    - name: Restart the previous release
      ansible.builtin.systemd_service: {name: "{{ duet_name }}", state: restarted}

    - name: Note the rollback
      ansible.builtin.set_fact: {duet_rolled_back: "{{ inventory_hostname }}"}

- name: Stop after a rollback
  ansible.builtin.assert:
    that: duet_failures | length == 0
    fail_msg: >-
      The release failed on {{ duet_failures | join(', ') }}, which went back to the previous one.
      The node's log is above.
    quiet: true
  vars:
    duet_failures: >-
      {{ duet_wave | map('extract', hostvars) | selectattr('duet_rolled_back', 'defined')
         | map(attribute='duet_rolled_back') }}

- name: Go on to the next wave
  ansible.builtin.include_tasks: wave.yml
  when: duet_waiting | length > duet_wave | length
