---
# Nothing here disturbs a running node.
- name: Prepare the host
  ansible.builtin.import_tasks: host.yml

- name: Stage the release
  ansible.builtin.import_tasks: stage.yml

- name: Make the keys, which never leave the host
  ansible.builtin.command:
    argv:
      - runuser
      - --user={{ duet_name }}
      - --
      - "{{ duet_root }}/releases/{{ duet_release }}/duet"
      - init
      - --home={{ duet_home }}
      - --name={{ duet_identity.name }}
      - --region={{ duet_identity.region }}
      - --address={{ duet_identity.address }}
      - --power={{ duet_identity.power }}
    creates: "{{ duet_home }}/entry.json"

- name: Read the public entry
  ansible.builtin.slurp: {src: "{{ duet_home }}/entry.json"}
  register: duet_entry_file

- name: Note the entry, with the inventory's present address
  ansible.builtin.set_fact:
    duet_entry: >-
      {{ duet_entry_file.content | b64decode | from_json
         | combine({'validator': duet_identity}, recursive=true) }}
