---
# Makes a staged release the one that the next start runs.
- name: Link the release
  ansible.builtin.file:
    path: "{{ item.path }}"
    src: "{{ item.to }}"
    state: link
    force: true
    follow: false
  loop:
    - {path: "{{ duet_root }}/current", to: "releases/{{ duet_selected | default(duet_release) }}"}
    - {path: "{{ duet_home }}/config.toml", to: "{{ duet_root }}/current/config.toml"}
    - {path: "/usr/local/bin/{{ duet_name }}", to: "{{ duet_root }}/current/duet"}
  loop_control: {label: "{{ item.path }}"}

- name: Install the unit
  ansible.builtin.copy:
    src: "{{ duet_root }}/current/unit"
    remote_src: true
    dest: /etc/systemd/system/{{ duet_name }}.service
    mode: "0644"

- name: Reload systemd
  ansible.builtin.systemd_service: {daemon_reload: true}
