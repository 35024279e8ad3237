//! The flags that change a genesis's parameters, or a node's config.

use std::str::FromStr;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Usage, parse_bytes};
use crate::chain::Params;
use crate::node::{AppKind, Config};
use crate::text::json::Shape;

const VALUE: Shape = Shape { max_depth: 16, max_values: 100_000 };

#[derive(clap::Args)]
#[command(next_help_heading = "Parameters")]
pub struct ParamArgs {
    /// The most transaction bytes in a block, and the size that trees are built for [default: 10MB]
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    block_bytes: Option<u64>,
    /// Call PrepareProposal and ProcessProposal, at the cost of pipelining
    #[arg(long)]
    strict_abci: bool,
    /// Set any of the genesis's params, as in consensus.delta_ms=500; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Setting>,
}

impl ParamArgs {
    pub fn apply(&self, params: &mut Params) -> anyhow::Result<()> {
        if let Some(bytes) = self.block_bytes {
            let bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
            params.consensus.max_block_bytes = bytes;
            params.consensus.max_tx_bytes = params.consensus.max_tx_bytes.min(bytes);
            params.topology.tree_payload_bytes = bytes;
        }
        if self.strict_abci {
            params.make_strict();
        }
        self.set.iter().try_for_each(|setting| setting.apply(params))?;
        Ok(params.check().map_err(Usage)?)
    }
}

/// A new value for one key of a tree of settings.
#[derive(Clone, Debug)]
pub struct Setting {
    key: String,
    value: String,
}

impl FromStr for Setting {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (key, value) = text.split_once('=').ok_or("write SECTION.KEY=VALUE")?;
        Ok(Self {
            key: key.trim().trim_start_matches("params.").into(),
            value: value.trim().into(),
        })
    }
}

impl Setting {
    pub fn key(&self) -> &str {
        &self.key
    }

    /// Whether it names `key`, which is written `SECTION.NAME`, in full or by its name alone.
    pub fn sets(&self, key: &str) -> bool {
        self.key == key || key.split_once('.').is_some_and(|(_, name)| self.key == name)
    }

    pub fn configure(settings: &[Self], config: &mut Config) -> Result<(), Usage> {
        settings.iter().try_for_each(|setting| setting.apply(config))?;
        let sets = |key| settings.iter().any(|setting| setting.sets(key));
        if sets("app.abci") && !sets("app.kind") && config.app.kind != AppKind::Abci {
            return Err(Usage("app.abci is used only with app.kind=abci; set that too".into()));
        }
        config.check().map_err(Usage)
    }

    pub fn apply<T: Serialize + DeserializeOwned>(&self, settings: &mut T) -> Result<(), Usage> {
        let Self { key, value } = self;
        let wrong = |why: String| Usage(format!("cannot set {key} to {value:?}: {why}"));
        let mut tree =
            serde_json::to_value(&*settings).map_err(|error| wrong(error.to_string()))?;
        // A name alone stands for the first setting of that name.
        let mut sections = tree.as_object().into_iter().flatten();
        let section =
            sections.find(|(_, section)| tree.get(key).is_none() && section.get(key).is_some());
        let path = section.map_or(key.clone(), |(section, _)| format!("{section}.{key}"));
        let mut place = &mut tree;
        for name in path.split('.') {
            let known = place.as_object().into_iter().flat_map(|section| section.keys().cloned());
            let known = known.collect::<Vec<_>>().join(", ");
            let unknown = || wrong(format!("there is no {name:?}; the keys there are: {known}"));
            place = place.get_mut(name).ok_or_else(unknown)?;
        }
        let parsed = VALUE.parse(value.as_bytes()).ok().filter(|_| !place.is_string());
        let size = || parse_bytes(value).ok().filter(|_| key.contains("_bytes")).map(Value::from);
        *place = parsed.or_else(size).unwrap_or_else(|| value.as_str().into());
        *settings = serde_json::from_value(tree).map_err(|error| wrong(error.to_string()))?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::RingOrder;

    fn set(text: &str) -> Result<Params, String> {
        let mut params = Params::default();
        text.parse::<Setting>()?.apply(&mut params).map_err(|usage| usage.0)?;
        Ok(params)
    }

    #[test]
    fn numbers_sizes_switches_and_names_can_be_set() {
        assert_eq!(set("params.consensus.delta_ms=7").unwrap().consensus.delta_ms, 7);
        assert_eq!(set("consensus.max_tx_bytes=2kB").unwrap().consensus.max_tx_bytes, 2000);
        let (mut config, rate) = (Config::default(), "p2p.guest_bytes_per_s=9MB");
        assert!(Setting::configure(&[rate.parse().unwrap()], &mut config).is_ok());
        assert_eq!(config.p2p.guest_bytes_per_s, 9_000_000);
        assert_eq!(set("window=7").unwrap().consensus.window, 7);
        assert!(!set("consensus.pacing=false").unwrap().consensus.pacing);
        assert_eq!(set("topology.ring=random").unwrap().topology.ring, RingOrder::Random);
    }

    #[test]
    fn a_wrong_key_or_value_is_answered_with_the_right_ones() {
        assert!(set("consensus.delta=7").unwrap_err().contains("delta_ms, tree_timer_ms"));
        assert!(set("topology.ring=round").unwrap_err().contains("`greedy` or `random`"));
        assert!(set("consensus.window=-1").unwrap_err().contains("expected u32"));
    }
}
