---
duet:
  vars:
    ansible_user: admin
    duet_chain_id: example-1
  hosts:
    # Peers use ansible_host too, unless duet_address names another address.
    virginia: {ansible_host: 192.0.2.1, duet_region: us-east-1}
    ireland: {ansible_host: 192.0.2.2, duet_region: eu-west-1}
    tokyo: {ansible_host: 192.0.2.3, duet_region: ap-northeast-1}
    sydney: {ansible_host: 192.0.2.4, duet_region: ap-southeast-2, duet_address: 198.51.100.4}
