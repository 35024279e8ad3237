---
# What a host runs is read from its process, so an interrupted rollout goes on where it stopped.
- name: See what runs
  duet_status: {name: "{{ duet_name }}", rpc: "{{ duet_rpc }}"}
  register: duet_before

- name: Start the nodes that are down, which costs the quorum nothing
  when: duet_before.release is none
  block:
    - name: Select the release
      ansible.builtin.import_tasks: select.yml

    - name: Start the node
      ansible.builtin.systemd_service: {name: "{{ duet_name }}", state: restarted, enabled: true}

- name: List the nodes that run another release
  ansible.builtin.set_fact:
    duet_waiting: "{{ ansible_play_hosts | map('extract', hostvars) | duet_stale('duet_before') }}"
  run_once: true

- name: Restart those in waves
  ansible.builtin.include_tasks: wave.yml
  when: duet_waiting | length > 0

- name: Wait until the node commits
  duet_status: {name: "{{ duet_name }}", rpc: "{{ duet_rpc }}", wait_s: "{{ duet_health_wait_s }}"}
  register: duet_after
  failed_when: not duet_after.healthy

- name: Prune old releases
  when: duet_before.release not in [none, duet_release]
  block:
    - name: Find those before the previous one
      ansible.builtin.find:
        paths: "{{ duet_root }}/releases"
        file_type: directory
        excludes: ["{{ duet_release }}", "{{ duet_before.release }}"]
      register: duet_old

    - name: Remove them
      ansible.builtin.file: {path: "{{ item }}", state: absent}
      loop: "{{ duet_old.files | map(attribute='path') }}"
