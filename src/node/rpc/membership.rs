//! The replies of the `network` and `broadcast_request` routes.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

use super::agreements::Agreements;
use crate::chain::{ChainId, Entry, Genesis, Hash, Height, NodeId, Params, Power, ValidatorIndex};
use crate::protocol::Snapshot;
use crate::topology::{Membership, View};

/// Over the longest request that can be valid.
pub const MAX_REQUEST_BYTES: usize = 8000;

/// The view in force at the height being decided, and the changes that are under way.
#[derive(Debug, Serialize, Deserialize)]
pub struct NetworkState {
    pub view: u64,
    pub validators: Vec<ValidatorState>,
    #[serde(flatten)]
    pub links: Links,
    pub ring: Vec<ValidatorIndex>,
    pub chain_id: ChainId,
    /// The last executed block.
    pub height: Height,
    pub catching_up: bool,
    /// The last view that was decided. It is above `view` until it comes into force.
    pub latest_view: u64,
    pub candidates: Vec<Profile>,
    pub motions: Vec<MotionState>,
    pub params: Params,
    #[serde(flatten)]
    pub agreements: Agreements,
    /// The view in Borsh and Base64. With `params`, it gives the ring and the trees.
    encoded_view: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Profile {
    pub id: NodeId,
    /// For a candidate, the power that it asks for.
    pub power: Power,
    pub name: String,
    pub region: String,
    pub address: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ValidatorState {
    pub index: ValidatorIndex,
    #[serde(flatten)]
    pub profile: Profile,
    pub status: Status,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Active,
    Suspended,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Links {
    /// The two ends, and the round trip in ms if it has been measured.
    pub links: Vec<(ValidatorIndex, ValidatorIndex, Option<f64>)>,
    /// Those of the links that no ring or tree is built on.
    pub hidden_links: Vec<[ValidatorIndex; 2]>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MotionState {
    pub id: NodeId,
    /// Zero removes the validator.
    pub power: Power,
    pub approvers: Vec<NodeId>,
    pub approved_power: Power,
    pub needed_power: Power,
    /// What else it waits for.
    pub obstacle: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RequestState {
    pub id: Hash,
    /// False if the node has no room for it now, or is catching up.
    pub accepted: bool,
    /// The height of the block that carried it, once that has executed.
    pub height: Option<Height>,
}

impl Profile {
    fn of(entry: &Entry) -> Self {
        let Entry { id, power, name, region, address, .. } = entry.clone();
        Self { id, power, name, region, address }
    }
}

impl Links {
    pub fn of(view: &View) -> Self {
        let millis = |rtt_us| f64::from(rtt_us) / 1000.0;
        let links = view.links.iter();
        Self {
            hidden_links: links
                .clone()
                .filter(|link| link.hidden)
                .map(|link| link.between)
                .collect(),
            links: links
                .map(|link| (link.between[0], link.between[1], link.rtt_us.map(millis)))
                .collect(),
        }
    }
}

impl NetworkState {
    pub fn new(genesis: &Genesis, rules: u8, snapshot: &Snapshot, membership: &Membership) -> Self {
        let view = snapshot.plan.view();
        let validators = view.iter().map(|(index, member)| ValidatorState {
            index,
            profile: Profile::of(&member.entry),
            status: if view.is_active(index) { Status::Active } else { Status::Suspended },
        });
        let needed_power = Power(2 * membership.latest_view().total_power().0 / 3 + 1);
        let motions = membership.motions().into_iter().map(|motion| MotionState {
            id: motion.update.id,
            power: motion.update.power,
            approvers: motion.approvers,
            approved_power: motion.approved,
            needed_power,
            obstacle: membership.obstacle(&motion.update).map(|misfit| misfit.to_string()),
        });
        Self {
            view: view.id,
            validators: validators.collect(),
            links: Links::of(view),
            ring: snapshot.plan.ring().to_vec(),
            chain_id: genesis.chain_id.clone(),
            height: membership.height(),
            catching_up: snapshot.catching_up,
            latest_view: membership.latest_view().id,
            candidates: membership
                .candidates()
                .map(|candidate| Profile::of(&candidate.entry))
                .collect(),
            motions: motions.collect(),
            params: *view.params_or(&genesis.params),
            agreements: Agreements::new(rules, view, membership, needed_power),
            encoded_view: STANDARD.encode(borsh::to_vec(view).unwrap_or_default()),
        }
    }
}

/// For clients.
#[cfg(feature = "cli")]
impl NetworkState {
    /// Refuses what a plan could not be derived from.
    pub fn decode_view(&self) -> anyhow::Result<View> {
        use anyhow::{anyhow, ensure};

        use crate::chain::MAX_VALIDATORS;

        let view: View = borsh::from_slice(&STANDARD.decode(&self.encoded_view)?)?;
        ensure!(view.members.len() <= MAX_VALIDATORS, "it has over {MAX_VALIDATORS} slots");
        self.params.check().map_err(|why| anyhow!(why))?;
        Ok(View { params: self.agreements.params_changed.then_some(self.params), ..view })
    }

    pub fn validator(&self, id: &NodeId) -> Option<&ValidatorState> {
        self.validators.iter().find(|validator| validator.profile.id == *id)
    }

    pub fn candidate(&self, id: &NodeId) -> Option<&Profile> {
        self.candidates.iter().find(|candidate| candidate.id == *id)
    }
}
