---
- name: Deploy or upgrade a Duet network
  hosts: duet
  become: true
  tasks:
    - name: Install
      ansible.builtin.import_role: {name: duet}

    - name: Agree on a genesis
      ansible.builtin.import_role: {name: duet, tasks_from: genesis}

    - name: Prepare hosts that join a running chain
      ansible.builtin.import_role: {name: duet, tasks_from: join}

    - name: Roll the release out
      ansible.builtin.import_role: {name: duet, tasks_from: rollout}
