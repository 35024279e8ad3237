//! The settings that a running chain can change, and a change of some of them.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{ConsensusParams, Dissemination, Params, RingOrder};

/// A setting's value as a number.
trait Value: Sized {
    fn to_number(self) -> u32;
    fn from_number(number: u32) -> Option<Self>;
}

macro_rules! numbers {
    ($($kind:ty),*) => {$(
        impl Value for $kind {
            fn to_number(self) -> u32 {
                self.into()
            }

            fn from_number(number: u32) -> Option<Self> {
                number.try_into().ok()
            }
        }
    )*};
}

macro_rules! choices {
    ($($kind:ty: $all:expr,)*) => {$(
        impl Value for $kind {
            fn to_number(self) -> u32 {
                self as u32
            }

            fn from_number(number: u32) -> Option<Self> {
                $all.into_iter().find(|choice| choice.to_number() == number)
            }
        }
    )*};
}

numbers!(u8, u16, u32);
choices! {
    bool: [false, true],
    Dissemination: [Dissemination::Duet, Dissemination::Kary, Dissemination::Gossip],
    RingOrder: [RingOrder::Greedy, RingOrder::Random],
}

struct Key {
    name: &'static str,
    get: fn(&Params) -> u32,
    set: fn(&mut Params, u32) -> Option<()>,
}

macro_rules! keys {
    ($($section:ident: $($name:ident)*;)*) => {
        &[$($(Key {
            name: concat!(stringify!($section), ".", stringify!($name)),
            get: |params| params.$section.$name.to_number(),
            set: |params, number| Value::from_number(number).map(|it| params.$section.$name = it),
        },)*)*]
    };
}

/// The others shape the pipeline, the links or the stored state, and stay as the genesis has them.
const CHANGEABLE: &[Key] = keys! {
    consensus: max_block_bytes max_block_txs max_tx_bytes delta_ms tree_timer_ms heartbeat_ms
        min_block_gap_ms max_clock_drift_ms pacing skip_silent_proposers;
    broadcast: stream_chunks route_votes fast_repair avoid_absent;
    topology: dissemination ring refine_ring stripes extra_degree mesh_degree kary_fanout kappa
        max_link_mbit_s tree_payload_bytes;
    membership: suspend remove_after_s measure_latency;
};

/// New values for some settings, by `SECTION.NAME`. A switch is 0 or 1, and a choice is its place
/// among the choices.
#[derive(
    Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize,
)]
pub struct Settings(BTreeMap<String, u32>);

impl Settings {
    /// The values in `params` of the changeable settings whose names are `wanted`.
    #[cfg(feature = "cli")]
    pub fn of(params: &Params, wanted: impl Fn(&str) -> bool) -> Self {
        let keys = CHANGEABLE.iter().filter(|key| wanted(key.name));
        Self(keys.map(|key| (key.name.into(), (key.get)(params))).collect())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.names().any(|name| other.0.contains_key(name))
    }

    /// `None` if a name is not of a changeable setting, or a value is not of its type. The outcome
    /// may still be out of range.
    pub fn applied_to(&self, params: &Params) -> Option<Params> {
        let mut params = *params;
        for (name, number) in &self.0 {
            (CHANGEABLE.iter().find(|key| key.name == name)?.set)(&mut params, *number)?;
        }
        Some(params)
    }

    pub fn is_in_effect(&self, params: &Params) -> bool {
        let holds = |key: &Key| self.0.get(key.name).is_none_or(|it| *it == (key.get)(params));
        CHANGEABLE.iter().all(holds)
    }
}

impl ConsensusParams {
    /// With the highest limits on sizes that any chain can have.
    pub fn widest(self) -> Self {
        Self {
            max_block_bytes: Self::MAX_BLOCK_BYTES,
            max_block_txs: Self::MAX_BLOCK_TXS,
            max_tx_bytes: Self::MAX_TX_BYTES,
            ..self
        }
    }

    /// With what `pick` makes of each limit on sizes and of that in `other`.
    pub fn with_limits(self, other: Self, pick: fn(u32, u32) -> u32) -> Self {
        Self {
            max_block_bytes: pick(self.max_block_bytes, other.max_block_bytes),
            max_block_txs: pick(self.max_block_txs, other.max_block_txs),
            max_tx_bytes: pick(self.max_tx_bytes, other.max_tx_bytes),
            ..self
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::Profile;

    #[test]
    fn only_changeable_settings_and_values_of_their_types_apply() {
        let applied = |name: &str, number| {
            Settings([(name.into(), number)].into()).applied_to(&Params::default())
        };
        assert_eq!(applied("consensus.delta_ms", 7).unwrap().consensus.delta_ms, 7);
        assert_eq!(applied("topology.ring", 1).unwrap().topology.ring, RingOrder::Random);
        for (name, number) in
            [("consensus.window", 2), ("consensus.pacing", 2), ("topology.stripes", 256), ("", 0)]
        {
            assert_eq!(applied(name, number), None, "{name}");
        }
    }

    #[test]
    fn the_values_of_one_profile_turn_another_into_it() {
        let (tuned, paper) = (Params::default(), Params::new(Profile::Paper, 4));
        let settings = Settings::of(&paper, |_| true);
        let changed = settings.applied_to(&tuned).unwrap();
        assert_eq!((changed.topology, changed.membership), (paper.topology, paper.membership));
        assert!(settings.is_in_effect(&changed) && !settings.is_in_effect(&tuned));
    }
}
