---
- name: Hash the binary
  ansible.builtin.stat: {path: "{{ duet_binary }}", checksum_algorithm: sha256, follow: true}
  register: duet_binary_file
  delegate_to: localhost
  become: false
  run_once: true

- name: Name the release after its content
  ansible.builtin.set_fact:
    duet_release: >-
      {{ ([duet_binary_file.stat.checksum, duet_release_files] | to_json | hash('sha256'))[:16] }}

- name: Make the release's directory
  ansible.builtin.file:
    path: "{{ duet_root }}/releases/{{ duet_release }}"
    state: directory
    mode: "0755"

- name: Upload the binary
  ansible.builtin.copy:
    src: "{{ duet_binary }}"
    dest: "{{ duet_root }}/releases/{{ duet_release }}/duet"
    mode: "0755"

- name: Check that the binary runs on this host
  ansible.builtin.command: "{{ duet_root }}/releases/{{ duet_release }}/duet --version"
  changed_when: false

- name: Write the config and the unit
  ansible.builtin.copy:
    content: "{{ duet_release_files[item] }}"
    dest: "{{ duet_root }}/releases/{{ duet_release }}/{{ item }}"
    mode: "0644"
  loop: [config.toml, unit]
