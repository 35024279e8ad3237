---
- name: Wait for a new host
  when: duet_boot_wait_s | int > 0
  block:
    - name: Wait for SSH
      ansible.builtin.wait_for_connection: {timeout: "{{ duet_boot_wait_s }}", sleep: 5}

    - name: Wait for the first boot to end
      ansible.builtin.command: cloud-init status --wait
      register: duet_cloud_init
      changed_when: false
      # 2 means warnings.
      failed_when: duet_cloud_init.rc not in [0, 2]

- name: Identify the system
  ansible.builtin.setup: {gather_subset: ["!all", "!min", distribution, platform, service_mgr]}

- name: Require a supported system
  ansible.builtin.assert:
    that:
      - ansible_facts.os_family == 'Debian'
      - ansible_facts.service_mgr == 'systemd'
    fail_msg: Hosts must run Debian or Ubuntu, with systemd.
    quiet: true

# Asking first spares a second run the download of the package lists.
- name: Look for the packages
  ansible.builtin.command:
    argv: "{{ ['dpkg-query', '--show', '--showformat=${db:Status-Status}\n'] + duet_packages }}"
  register: duet_installed
  changed_when: false
  failed_when: false

- name: Install the packages
  ansible.builtin.apt: {name: "{{ duet_packages }}", update_cache: true, lock_timeout: 300}
  when: duet_installed.stdout_lines != ['installed'] * duet_packages | length

- name: Add the user
  ansible.builtin.user:
    name: "{{ duet_name }}"
    system: true
    home: "{{ duet_home }}"
    create_home: false
    shell: /usr/sbin/nologin

- name: Make the home
  ansible.builtin.file:
    path: "{{ duet_home }}"
    state: directory
    owner: "{{ duet_name }}"
    group: "{{ duet_name }}"
    mode: "0700"

- name: Tune the kernel
  when: duet_tune | bool
  block:
    - name: Install the settings
      ansible.builtin.copy:
        src: "{{ role_path }}/../../../perf/sysctl.conf"
        dest: /etc/sysctl.d/90-duet.conf
        mode: "0644"

    - name: Apply those that differ
      duet_sysctl: {path: /etc/sysctl.d/90-duet.conf}

- name: Keep the clock right
  when: duet_time_sync | bool
  block:
    - name: Name the time servers
      ansible.builtin.copy:
        content: |
          {% for server in duet_time_servers %}
          server {{ server }} prefer iburst minpoll 4 maxpoll 4
          {% endfor %}
        dest: /etc/chrony/conf.d/duet.conf
        mode: "0644"
      register: duet_chrony_config

    - name: Run chrony
      ansible.builtin.systemd_service:
        name: chrony
        enabled: true
        state: "{{ 'restarted' if duet_chrony_config is changed else 'started' }}"

    # Without it, time-sync.target is reached as soon as chrony has started.
    - name: Make the node wait for the clock after a reboot
      ansible.builtin.systemd_service: {name: chrony-wait, enabled: true}

    - name: Wait until the clock is synchronised
      ansible.builtin.command: chronyc -n waitsync 30 {{ duet_max_clock_error_ms | float / 1000 }} 0 3
      changed_when: false
