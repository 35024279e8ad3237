//! The part of the `network` route that is about settings and rules.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::chain::{FIRST_RULES, Height, LATEST_RULES, NodeId, Params, Power, Settings};
use crate::topology::{Membership, View};

/// The defaults stand for a node of the first release, which has none of these keys.
#[derive(Debug, Serialize, Deserialize)]
#[serde(default)]
pub struct Agreements {
    /// The version of the rules at the last executed block.
    pub rules: u8,
    /// The last version that the node's build knows.
    pub known_rules: u8,
    /// Whether the view's digest covers its settings, as it does once any has been changed.
    pub params_changed: bool,
    pub upgrades: Vec<UpgradeState>,
    pub settings_motions: Vec<SettingsState>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Tally {
    pub approvers: Vec<NodeId>,
    pub approved_power: Power,
    pub needed_power: Power,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct UpgradeState {
    pub rules: u8,
    /// The first height that enough power has consented to.
    pub from: Option<Height>,
    #[serde(flatten)]
    pub tally: Tally,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SettingsState {
    pub values: BTreeMap<String, Value>,
    #[serde(flatten)]
    pub tally: Tally,
}

impl Default for Agreements {
    fn default() -> Self {
        Self {
            rules: FIRST_RULES,
            known_rules: FIRST_RULES,
            params_changed: false,
            upgrades: Vec::new(),
            settings_motions: Vec::new(),
        }
    }
}

impl Agreements {
    pub fn new(rules: u8, view: &View, membership: &Membership, needed_power: Power) -> Self {
        let tally = |approvers, approved_power| Tally { approvers, approved_power, needed_power };
        let upgrades = membership.upgrades(u64::MAX).into_iter().filter(|it| it.version > rules);
        let upgrades = upgrades.map(|it| UpgradeState {
            rules: it.version,
            from: it.from,
            tally: tally(it.approvers, it.approved),
        });
        let settings = membership.settings_motions().into_iter().map(|it| SettingsState {
            values: values_of(&it.settings),
            tally: tally(it.approvers, it.approved),
        });
        Self {
            rules,
            known_rules: LATEST_RULES,
            params_changed: view.params.is_some(),
            upgrades: upgrades.collect(),
            settings_motions: settings.collect(),
        }
    }
}

/// As a genesis writes them.
pub fn values_of(settings: &Settings) -> BTreeMap<String, Value> {
    let tree = serde_json::to_value(settings.applied_to(&Params::default())).unwrap_or_default();
    let value = |name: &str| name.split('.').fold(&tree, |tree, part| &tree[part]).clone();
    settings.names().map(|name| (name.into(), value(name))).collect()
}
