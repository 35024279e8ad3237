//! The genesis: a network's name, settings and first view.

use std::collections::BTreeSet;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use super::{
    BlockId, ChainId, Hash, Height, Imported, MAX_VALIDATORS, NodeId, Params, Power, Signature,
    ValidatorIndex, Validators, Verifier, VoteKey,
};

/// A chain keeps the rules of its genesis's version for good. [`Genesis`] has a method for each
/// rule that differs.
pub const GENESIS_VERSION: u32 = 2;
pub const FIRST_GENESIS_VERSION: u32 = 1;

const MAX_TEXT_BYTES: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Genesis {
    pub version: u32,
    pub chain_id: ChainId,
    /// Milliseconds since the Unix epoch.
    pub time_ms: u64,
    pub params: Params,
    /// Π. A validator's position is its index.
    pub validators: Vec<Entry>,
    /// Λ.
    pub links: Vec<Link>,
    /// Handed to the application as it is, when the chain starts.
    #[serde(default)]
    pub app_state: String,
    /// Set if `duet import` made the chain.
    #[borsh(skip)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imported: Option<Imported>,
}

/// What an operator publishes to become a validator.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    pub name: String,
    /// A label for drawings and reports. The protocol goes by round-trip times alone.
    #[serde(default)]
    pub region: String,
    /// Where peers reach the node, as `HOST:PORT`.
    pub address: String,
    pub id: NodeId,
    pub vote_key: VoteKey,
    /// Proof of possession of `vote_key`. Without it, a crafted key could cancel others in a sum.
    pub possession: Signature,
    pub power: Power,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub between: [ValidatorIndex; 2],
    /// `None` if it has not been measured.
    #[serde(default)]
    pub rtt_us: Option<u32>,
    /// A hidden link carries gossip, but no ring or tree is built on it.
    #[serde(default)]
    pub hidden: bool,
}

impl Link {
    pub const MAX_RTT_US: u32 = 10_000_000;

    /// `None` if `near` is neither end.
    pub fn far_end(&self, near: ValidatorIndex) -> Option<ValidatorIndex> {
        let at = self.between.iter().position(|end| *end == near)?;
        Some(self.between[1 - at])
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct GenesisError(String);

fn require(holds: bool, complaint: impl FnOnce() -> String) -> Result<(), GenesisError> {
    if holds { Ok(()) } else { Err(GenesisError(complaint())) }
}

impl Entry {
    #[cfg(feature = "cli")]
    pub fn new(
        keys: &dyn super::Signer,
        name: String,
        region: String,
        address: String,
        power: Power,
    ) -> Self {
        Self {
            name,
            region,
            address,
            id: keys.id(),
            vote_key: keys.vote_key(),
            possession: keys.prove_possession(),
            power,
        }
    }

    /// Whether `address` has the form `HOST:PORT`.
    pub fn is_address(address: &str) -> bool {
        address.len() <= MAX_TEXT_BYTES
            && address.rsplit_once(':').is_some_and(|(host, port)| {
                !host.is_empty()
                    && host
                        .bytes()
                        .all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte))
                    && port.parse::<u16>().is_ok_and(|port| port != 0)
            })
    }

    /// Checks all that does not depend on the other validators.
    pub fn check(&self, verifier: &dyn Verifier) -> Result<(), GenesisError> {
        for (field, text) in [("name", &self.name), ("region", &self.region)] {
            require(text.len() <= MAX_TEXT_BYTES && !text.contains(char::is_control), || {
                format!(
                    "its {field} must be at most {MAX_TEXT_BYTES} bytes, with no control characters"
                )
            })?;
        }
        require(Self::is_address(&self.address), || {
            format!("its address {:.80?} is not HOST:PORT", self.address)
        })?;
        require((Power(1)..=Validators::MAX_TOTAL_POWER).contains(&self.power), || {
            format!("its power must be from 1 to {}", Validators::MAX_TOTAL_POWER)
        })?;
        require(verifier.check_possession(&self.vote_key, &self.possession), || {
            "its vote_key is invalid or lacks a valid proof of possession; make the entry again with `duet init`".into()
        })
    }
}

impl Genesis {
    /// The digest that the first block names as its parent. It does not depend on the JSON's layout.
    pub fn id(&self) -> BlockId {
        BlockId(match &self.imported {
            None => Hash::tagged("duet/genesis/1", self).0,
            Some(imported) => Hash::tagged("duet/imported-genesis/1", &(self, imported)).0,
        })
    }

    pub fn first_height(&self) -> Height {
        self.imported.as_ref().map_or(Height(1), |imported| imported.initial_height)
    }

    /// The version of the rules at the first height.
    pub fn first_rules(&self) -> u8 {
        if self.version > FIRST_GENESIS_VERSION { 2 } else { super::FIRST_RULES }
    }

    /// No block is made before this time, or dated before it.
    pub fn launch_ms(&self) -> u64 {
        if self.version > FIRST_GENESIS_VERSION { self.time_ms } else { 0 }
    }

    /// Whether a transaction that failed may run again within the duplicate window.
    pub fn retries_failures(&self) -> bool {
        self.version > FIRST_GENESIS_VERSION
    }

    /// Whether the application is told the digest of the next height's view. It may hash all that
    /// it is told.
    pub fn names_next_view(&self) -> bool {
        self.version > FIRST_GENESIS_VERSION
    }

    pub fn check(&self, verifier: &dyn Verifier) -> Result<(), GenesisError> {
        require((FIRST_GENESIS_VERSION..=GENESIS_VERSION).contains(&self.version), || {
            format!(
                "version is {}, but this build reads up to version {GENESIS_VERSION}; upgrade duet",
                self.version
            )
        })?;
        let name = &self.chain_id.0;
        require(
            (1..=50).contains(&name.len())
                && name.bytes().all(|b| b.is_ascii_alphanumeric() || b".-_".contains(&b)),
            || "chain_id must be 1 to 50 letters, digits, dots, dashes or underscores".into(),
        )?;
        self.params.check().map_err(GenesisError)?;
        self.imported.iter().try_for_each(|imported| self.check_imported(imported))?;
        self.check_validators(verifier)?;
        self.check_links()
    }

    fn check_imported(&self, imported: &Imported) -> Result<(), GenesisError> {
        require(self.version > FIRST_GENESIS_VERSION, || {
            format!("a genesis of version {} has no section `imported`", self.version)
        })?;
        require(
            (Height(1)..=Imported::MAX_INITIAL_HEIGHT).contains(&imported.initial_height),
            || format!("initial_height must be from 1 to {}", Imported::MAX_INITIAL_HEIGHT),
        )?;
        let membership = self.params.membership;
        require(membership.suspend && membership.remove_after_s == 0, || {
            "on an imported chain the application removes the validators that are suspended, so \
             params.membership needs suspend = true and remove_after_s = 0"
                .into()
        })
    }

    fn check_validators(&self, verifier: &dyn Verifier) -> Result<(), GenesisError> {
        require((1..=MAX_VALIDATORS).contains(&self.validators.len()), || {
            format!("validators must list from 1 to {MAX_VALIDATORS} entries")
        })?;
        let (mut ids, mut keys, mut addresses) =
            (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        for (index, entry) in self.validators.iter().enumerate() {
            let named =
                |complaint: &str| format!("validator {index} ({:.80?}): {complaint}", entry.name);
            entry.check(verifier).map_err(|error| GenesisError(named(&error.0)))?;
            require(ids.insert(entry.id), || named("an earlier validator has the same id"))?;
            require(keys.insert(entry.vote_key), || {
                named("an earlier validator has the same vote_key")
            })?;
            require(addresses.insert(&entry.address), || {
                named("an earlier validator has the same address")
            })?;
        }
        let total: Power = self.validators.iter().map(|entry| entry.power).sum();
        require(total <= Validators::MAX_TOTAL_POWER, || {
            format!("the validators' powers must add up to at most {}", Validators::MAX_TOTAL_POWER)
        })
    }

    fn check_links(&self) -> Result<(), GenesisError> {
        let count = self.validators.len();
        let mut visible = vec![Vec::new(); count];
        let mut seen = BTreeSet::new();
        for link in &self.links {
            let [a, b] = link.between.map(ValidatorIndex::get);
            require(a != b && a.max(b) < count, || {
                format!("link [{a}, {b}] must join two different validators below {count}")
            })?;
            require(seen.insert((a.min(b), a.max(b))), || {
                format!("link [{a}, {b}] is listed twice")
            })?;
            require(link.rtt_us.is_none_or(|rtt| rtt <= Link::MAX_RTT_US), || {
                format!("link [{a}, {b}] has an rtt_us over {}", Link::MAX_RTT_US)
            })?;
            if !link.hidden {
                visible[a].push(b);
                visible[b].push(a);
            }
        }
        let (mut reached, mut frontier) = (BTreeSet::from([0]), vec![0]);
        while let Some(node) = frontier.pop() {
            frontier.extend(visible[node].iter().filter(|next| reached.insert(**next)));
        }
        match (0..count).find(|node| !reached.contains(node)) {
            Some(node) => Err(GenesisError(format!(
                "no visible links lead from validator 0 to validator {node}; add one"
            ))),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::{Bls, Keys};

    fn genesis() -> Genesis {
        let entry = |i: u8| {
            let keys = Keys::from_seeds([i; 32], [i; 32]).unwrap();
            Entry::new(&keys, format!("n{i}"), String::new(), format!("host{i}:1"), Power(1))
        };
        let link = |a, b| Link {
            between: [ValidatorIndex(a), ValidatorIndex(b)],
            rtt_us: None,
            hidden: false,
        };
        Genesis {
            version: GENESIS_VERSION,
            chain_id: ChainId("test".into()),
            time_ms: 0,
            params: Params::default(),
            validators: (0..3).map(entry).collect(),
            links: vec![link(0, 1), link(1, 2)],
            app_state: String::new(),
            imported: None,
        }
    }

    fn complaint(change: impl FnOnce(&mut Genesis)) -> String {
        let mut genesis = genesis();
        change(&mut genesis);
        genesis.check(&Bls::default()).unwrap_err().to_string()
    }

    #[test]
    fn the_id_survives_a_trip_through_json() {
        let read: Genesis =
            serde_json::from_str(&serde_json::to_string_pretty(&genesis()).unwrap()).unwrap();
        assert_eq!(read.check(&Bls::default()), Ok(()));
        assert_eq!(read.id(), genesis().id());
    }

    #[test]
    fn an_unproved_or_repeated_key_is_refused() {
        assert!(
            complaint(|g| g.validators[1].possession = g.validators[0].possession)
                .contains("proof of possession")
        );
        assert!(complaint(|g| g.validators[1].id = g.validators[0].id).contains("same id"));
        let repeat = |g: &mut Genesis| {
            g.validators[2] = Entry { id: g.validators[2].id, ..g.validators[0].clone() };
        };
        assert!(complaint(repeat).contains("same vote_key"));
        let infinity = |g: &mut Genesis| {
            let Entry { vote_key, possession, .. } = &mut g.validators[1];
            (vote_key.0, possession.0) = ([0; 48], [0; 96]);
            (vote_key.0[0], possession.0[0]) = (0xc0, 0xc0);
        };
        assert!(complaint(infinity).contains("proof of possession"));
    }

    #[test]
    fn the_graph_must_be_connected_and_in_range() {
        assert!(complaint(|g| g.links[1].hidden = true).contains("to validator 2"));
        assert!(complaint(|g| g.links[1].between[1] = ValidatorIndex(3)).contains("below 3"));
    }
}
