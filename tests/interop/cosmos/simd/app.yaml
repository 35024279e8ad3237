# The SDK's stock modules for a proof-of-stake chain with governance and upgrades.
modules:
  - name: runtime
    config:
      "@type": cosmos.app.runtime.v1alpha1.Module
      app_name: simd
      pre_blockers: [upgrade, auth]
      begin_blockers: [mint, distribution, slashing, evidence, staking]
      end_blockers: [bank, gov, staking]
      init_genesis: [auth, bank, distribution, staking, slashing, gov, mint, genutil, evidence, upgrade]
      override_store_keys:
        - { module_name: auth, kv_store_key: acc }
  - name: auth
    config:
      "@type": cosmos.auth.module.v1.Module
      bech32_prefix: cosmos
      module_account_permissions:
        - { account: fee_collector }
        - { account: distribution }
        - { account: mint, permissions: [minter] }
        - { account: bonded_tokens_pool, permissions: [burner, staking] }
        - { account: not_bonded_tokens_pool, permissions: [burner, staking] }
        - { account: gov, permissions: [burner] }
  - { name: bank, config: { "@type": cosmos.bank.module.v1.Module } }
  - { name: consensus, config: { "@type": cosmos.consensus.module.v1.Module } }
  - { name: distribution, config: { "@type": cosmos.distribution.module.v1.Module } }
  - { name: evidence, config: { "@type": cosmos.evidence.module.v1.Module } }
  - { name: genutil, config: { "@type": cosmos.genutil.module.v1.Module } }
  - { name: gov, config: { "@type": cosmos.gov.module.v1.Module } }
  - { name: mint, config: { "@type": cosmos.mint.module.v1.Module } }
  - { name: slashing, config: { "@type": cosmos.slashing.module.v1.Module } }
  - { name: staking, config: { "@type": cosmos.staking.module.v1.Module } }
  - { name: tx, config: { "@type": cosmos.tx.config.v1.Config } }
  - { name: upgrade, config: { "@type": cosmos.upgrade.module.v1.Module } }
