---
# A genesis is made once, and never replaced.
- name: Look for a genesis
  ansible.builtin.stat: {path: "{{ duet_home }}/genesis.json", checksum_algorithm: sha256}
  register: duet_genesis

- name: Compare the hosts
  ansible.builtin.set_fact:
    duet_holders: >-
      {{ dict(ansible_play_hosts
              | zip(ansible_play_hosts | map('extract', hostvars, ['duet_genesis', 'stat']))
              | selectattr('1.exists')) }}
  run_once: true

- name: Require one chain
  ansible.builtin.assert:
    that: duet_holders.values() | map(attribute='checksum') | unique | length <= 1
    fail_msg: >-
      The hosts hold different copies of {{ duet_home }}/genesis.json (this one:
      {{ duet_genesis.stat.checksum | default('none') }}). Give each network its own inventory.
    quiet: true

- name: Require every host for a new genesis
  ansible.builtin.assert:
    that: duet_holders | length > 0 or ansible_play_hosts | length == groups.duet | length
    fail_msg: >-
      No genesis was made, as it would leave out
      {{ groups.duet | difference(ansible_play_hosts) | join(', ') }}.
      Mend them, or take them out of the inventory.
    quiet: true

- name: Make a new genesis
  when: duet_holders | length == 0
  any_errors_fatal: true
  vars:
    duet_survey_dir: "{{ duet_scratch.path }}"
  block:
    - name: Make a scratch directory
      ansible.builtin.tempfile: {state: directory, prefix: duet-genesis-}
      register: duet_scratch
      delegate_to: localhost
      become: false
      run_once: true

    - name: Collect entries and round trips
      ansible.builtin.import_tasks: survey.yml

    - name: Assemble the genesis
      ansible.builtin.command:
        argv: >-
          {{ [duet_binary, 'genesis', '--chain-id', duet_chain_id, '--rtt', 'rtt.csv', '--out', 'genesis.json']
             + duet_genesis_flags | map('string') | list
             + groups.duet | map('regex_replace', '^(.+)$', 'entries/\1.json') | list }}
        chdir: "{{ duet_survey_dir }}"
        creates: genesis.json
      delegate_to: localhost
      become: false
      run_once: true

    - name: Install the genesis
      ansible.builtin.copy:
        src: "{{ duet_survey_dir }}/genesis.json"
        dest: "{{ duet_home }}/genesis.json"
        force: false
        mode: "0644"
  always:
    - name: Remove the scratch directory
      ansible.builtin.file: {path: "{{ duet_survey_dir }}", state: absent}
      delegate_to: localhost
      become: false
      run_once: true

- name: Hand the genesis to hosts that lack it
  when: 0 < duet_holders | length < ansible_play_hosts | length
  block:
    - name: Read the genesis
      ansible.builtin.slurp: {src: "{{ duet_home }}/genesis.json"}
      register: duet_genesis_file
      delegate_to: "{{ duet_holders | first | default(inventory_hostname) }}"
      run_once: true

    - name: Copy the genesis
      ansible.builtin.copy:
        content: "{{ duet_genesis_file.content | b64decode }}"
        dest: "{{ duet_home }}/genesis.json"
        force: false
        mode: "0644"
