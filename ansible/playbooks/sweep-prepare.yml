---
- name: Prepare the hosts of a sweep
  hosts: duet
  become: true
  any_errors_fatal: true
  tasks:
    - name: Install
      ansible.builtin.import_role: {name: duet}

    - name: Select the release
      ansible.builtin.import_role: {name: duet, tasks_from: select}

    - name: Stop what an interrupted sweep left running
      ansible.builtin.systemd_service: {name: "{{ duet_name }}", state: stopped}

    - name: Collect entries and round trips
      ansible.builtin.import_role: {name: duet, tasks_from: survey}
