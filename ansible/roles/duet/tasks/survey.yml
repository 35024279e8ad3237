---
# Leaves entries/HOST.json and rtt.csv in duet_survey_dir, on the controller.
- name: Note each host's address
  ansible.builtin.set_fact: {duet_peer: "{{ duet_address }}"}

- name: List the addresses
  ansible.builtin.set_fact:
    duet_peers: "{{ dict(groups.duet | zip(groups.duet | map('extract', hostvars, 'duet_peer'))) }}"
  run_once: true

- name: Measure the round trips
  duet_rtts: {peers: "{{ duet_peers }}"}
  register: duet_measured

- name: Save the survey
  delegate_to: localhost
  become: false
  block:
    - name: Make room for the entries
      ansible.builtin.file: {path: "{{ duet_survey_dir }}/entries", state: directory, mode: "0755"}
      run_once: true

    - name: Save the entries
      ansible.builtin.copy:
        content: "{{ duet_entry | to_nice_json }}"
        dest: "{{ duet_survey_dir }}/entries/{{ inventory_hostname }}.json"
        mode: "0644"

    - name: Save the round trips
      ansible.builtin.copy:
        content: >-
          {{ groups.duet
             | duet_rtt_table(groups.duet | map('extract', hostvars, ['duet_measured', 'rtt_ms'])) }}
        dest: "{{ duet_survey_dir }}/rtt.csv"
        mode: "0644"
      run_once: true
