---
- name: Measure one point of a sweep
  hosts: duet
  become: true
  tasks:
    - name: Measure
      ansible.builtin.import_role: {name: duet, tasks_from: point}
