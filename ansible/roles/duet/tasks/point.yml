---
# duet_point comes from duet_fleet/sweep.py. Each attempt has a chain id of its own, so a key that
# forgets its votes here never signs twice.
- name: Run the point
  block:
    - name: Remove the last point's chain and output
      ansible.builtin.file: {path: "{{ item }}", state: absent}
      loop: ["{{ duet_home }}/data", "/run/{{ duet_name }}"]

    - name: Make room for the output
      ansible.builtin.file: {path: "/run/{{ duet_name }}", state: directory, mode: "0700"}

    - name: Install the genesis
      ansible.builtin.copy:
        src: "{{ duet_point.dir }}/genesis.json"
        dest: "{{ duet_home }}/genesis.json"
        mode: "0644"

    - name: Install the point's config
      ansible.builtin.copy:
        content: "{{ duet_base_config | combine(duet_point.config, duet_config, recursive=true) | duet_toml }}"
        dest: "{{ duet_home }}/config.toml"
        mode: "0644"

    - name: Keep the host to the rate that it can sustain
      when: duet_sweep_mbit_s | int > 0
      duet_shape: {mbit_s: "{{ duet_sweep_mbit_s }}"}

    - name: Start the node
      ansible.builtin.systemd_service: {name: "{{ duet_name }}", state: restarted}

    - name: Wait until the node commits
      duet_status: {name: "{{ duet_name }}", rpc: "{{ duet_rpc }}", wait_s: "{{ duet_health_wait_s }}"}
      register: duet_ready
      failed_when: not duet_ready.healthy

    - name: Count the hosts that are ready
      ansible.builtin.set_fact:
        duet_ready_count: >-
          {{ ansible_play_hosts | map('extract', hostvars, ['duet_ready', 'healthy'])
             | select('defined') | select | length }}
      run_once: true

    - name: Require every host of the point
      ansible.builtin.assert:
        that: duet_ready_count == duet_point.hosts | length
        fail_msg: Another host of this point is not committing.
        quiet: true

    # In the background, since there may be more hosts than forks.
    - name: Arm the measurement
      duet_measure:
        name: "{{ duet_name }}"
        rpc: "{{ duet_rpc }}"
        warmup_ms: "{{ duet_point.warmup_ms }}"
        duration_ms: "{{ duet_point.duration_ms }}"
        part: "{{ duet_point.hosts[inventory_hostname] }}"
      async: "{{ duet_point.limit_s }}"
      poll: 0
      register: duet_job

    # Without Python, so that word reaches every host well before the moment that it names.
    - name: Read a host's clock
      ansible.builtin.raw: date +%s
      register: duet_clock
      changed_when: false
      run_once: true

    - name: Announce the start
      ansible.builtin.raw: >-
        ln -s {{ duet_clock.stdout_lines | last | int + duet_point.lead_s }} /run/{{ duet_name }}/start
      changed_when: true

    - name: Wait for the measurement
      ansible.builtin.async_status: {jid: "{{ duet_job.ansible_job_id }}"}
      register: duet_measurement
      until: duet_measurement is finished
      delay: 5
      retries: "{{ duet_point.limit_s // 5 }}"

    - name: Find a height that all survivors have
      ansible.builtin.set_fact:
        duet_common_height: >-
          {{ ansible_play_hosts | map('extract', hostvars, ['duet_measurement', 'height'])
             | select('defined') | min | default(1) }}
      run_once: true

    - name: Read the block there
      when: duet_measurement.height is defined
      ansible.builtin.uri:
        url: http://{{ duet_rpc }}/commit?height={{ duet_common_height }}
        use_proxy: false
      register: duet_commit
  always:
    - name: Lift the limit on the rate
      when: duet_sweep_mbit_s | int > 0
      duet_shape: {mbit_s: 0}

    - name: Stop the node and bundle its output
      duet_collect:
        name: "{{ duet_name }}"
        block_id: "{{ duet_commit.json.result.signed_header.commit.block_id.hash | default(omit) }}"
      register: duet_bundle

    - name: Fetch the output
      ansible.builtin.fetch:
        src: "{{ duet_bundle.path }}"
        dest: "{{ duet_point.dir }}/hosts/{{ inventory_hostname }}.zip"
        flat: true
