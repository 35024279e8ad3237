//! The membership state: the views, and all that decides the next one. Executing a block advances it.
//!
//! A block's requests and liveness report are recorded first. Then the changes that are due are made
//! to a draft of the next view, so a block makes one view at most.

mod backoff;
mod keys;
mod latency;
mod members;
mod offences;
mod pending;
mod record;
mod requests;
mod settings;
mod standing;
mod stored;
#[cfg(test)]
mod tests;
mod upgrades;
mod voters;
mod wiring;

use std::collections::BTreeMap;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

pub use latency::Probe;
pub use members::Obstacle;
pub use offences::{Misbehaviour, MisbehaviourKind};
pub use pending::{Candidate, Motion};
pub use requests::{Receipt, Rejection};

use super::{View, seed_of};
use crate::chain::{
    Bitmap, ChainId, Evidence, Genesis, Hash, Header, Height, NodeId, Operation, Params, Upgrade,
    ValidatorUpdate, Verifier,
};
use keys::FirstIds;
use latency::LatencyPace;
use offences::Offences;
use pending::PendingChanges;
use record::Records;
use wiring::Wiring;

/// Each view costs every node a derivation, so only the application makes them faster than this.
const MIN_VIEW_GAP_MS: u64 = 1000;
const VIEW_GAP_MS_PER_SLOT: u64 = 10;

/// How often expired receipts, candidacies and approvals are dropped.
const PRUNE_HEIGHTS: u64 = 64;

/// A pure function of the genesis, the committed headers and the application's validator updates.
/// Its large parts are shared between clones.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Membership {
    chain: ChainId,
    genesis_params: Params,
    /// The version byte stores it.
    #[borsh(skip)]
    app_owns_power: bool,
    /// Of the last block: its height, its time, a seed from its id, and whom it listed as absent.
    height: Height,
    time_ms: u64,
    seed: u64,
    absent: Bitmap,
    /// Each with its first height: the view of the last block, then those that are pending.
    views: Vec<(Height, Arc<View>)>,
    /// The next view, while a block is making it.
    #[borsh(skip)]
    draft: Option<View>,
    next_view_ms: u64,
    records: Records,
    pending: Arc<PendingChanges>,
    latency: LatencyPace,
    receipts: Arc<BTreeMap<Hash, Receipt>>,
    offences: Offences,
    #[borsh(skip)]
    first_ids: Arc<FirstIds>,
}

impl Membership {
    pub fn new(genesis: &Genesis) -> Self {
        let (view, height) = (View::from_genesis(genesis), genesis.first_height().minus(1));
        Self {
            chain: genesis.chain_id.clone(),
            genesis_params: genesis.params,
            app_owns_power: genesis.imported.is_some(),
            height,
            time_ms: genesis.time_ms,
            seed: 0,
            absent: Bitmap::default(),
            draft: None,
            next_view_ms: 0,
            records: record::of_founders(&view),
            pending: Arc::default(),
            latency: LatencyPace::default(),
            receipts: Arc::default(),
            offences: Offences::new(view.validators()),
            first_ids: Arc::default(),
            views: vec![(height, Arc::new(view))],
        }
    }

    /// Applies the next block's header. Returns the offences that it is the first to prove.
    pub fn begin_block(&mut self, header: &Header, verifier: &dyn Verifier) -> Vec<Misbehaviour> {
        (self.height, self.time_ms, self.seed) =
            (header.height, header.time_ms, seed_of(&header.id().0));
        forget_before(&mut self.views, header.height);
        self.offences.advance(header);
        if header.height.0.is_multiple_of(PRUNE_HEIGHTS) {
            self.prune_expired();
        }
        self.take_liveness_report(header);
        let mut proven: Vec<Misbehaviour> = Vec::new();
        for operation in &header.operations {
            match operation {
                Operation::Request(signed) => self.take_request(signed, verifier),
                Operation::Evidence(evidence) if evidence.height() < self.next_view_from() => {
                    proven.extend(self.offences.judge(
                        evidence,
                        header.height,
                        &self.chain,
                        verifier,
                    ));
                }
                Operation::Evidence(_) => {}
            }
        }
        for offence in &mut proven {
            offence.offender = self.first_id(&offence.offender);
        }
        proven
    }

    /// Returns the view that this block makes, if any. It is in force `view_delay` heights on.
    pub fn end_block(&mut self, updates: &[ValidatorUpdate]) -> Option<View> {
        let may_change = self.time_ms >= self.next_view_ms;
        self.apply_application_updates(updates);
        if may_change {
            self.apply_one_change();
            self.review_standings();
            self.apply_own_changes();
            self.apply_agreed_settings();
        }
        self.draft.take_if(|draft| self.views.last().is_some_and(|(_, last)| **last == *draft));
        let changed = self.draft.is_some();
        if changed {
            self.keep_an_active_quorum();
            self.rewire(Wiring::connect);
        }
        if may_change || changed {
            self.review_latencies(changed);
        }
        self.install_draft()
    }

    fn install_draft(&mut self) -> Option<View> {
        let (mut view, from) = (self.draft.take()?, self.next_view_from());
        view.id += 1;
        #[cfg(test)]
        if crate::planted::is(crate::planted::Bug::UnnumberedView) {
            view.id -= 1;
        }
        let gap_ms = MIN_VIEW_GAP_MS.max(VIEW_GAP_MS_PER_SLOT * view.members.len() as u64);
        self.next_view_ms = self.time_ms.saturating_add(gap_ms);
        self.offences.push_set(from, view.validators());
        self.views.push((from, Arc::new(view.clone())));
        Some(view)
    }

    fn draft(&mut self) -> &mut View {
        self.draft.get_or_insert_with(|| View::clone(&self.views[self.views.len() - 1].1))
    }

    /// The first height of a view that the last block makes.
    fn next_view_from(&self) -> Height {
        self.height.plus(self.genesis_params.consensus.view_delay.into())
    }

    fn prune_expired(&mut self) {
        self.prune_first_ids();
        if self.receipts.values().any(|receipt| receipt.expires < self.height) {
            Arc::make_mut(&mut self.receipts).retain(|_, receipt| receipt.expires >= self.height);
        }
        if self.pending.has_expired_items(self.time_ms) {
            Arc::make_mut(&mut self.pending).expire(self.time_ms);
        }
    }

    /// Whom `evidence` is against; `None` if it is too old or too new to judge.
    pub fn offender(&self, evidence: &Evidence) -> Option<NodeId> {
        let oldest = self.height.minus(Evidence::MAX_AGE_HEIGHTS);
        let judgeable = oldest <= evidence.height() && evidence.height() <= self.next_view_from();
        let validators = self.offences.validators_at(evidence.height()).filter(|_| judgeable)?;
        validators.get(evidence.offender()).map(|offender| offender.id)
    }

    pub fn proves(&self, evidence: &Evidence, verifier: &dyn Verifier) -> bool {
        let validators = self.offences.validators_at(evidence.height());
        validators.is_some_and(|validators| evidence.holds(&self.chain, validators, verifier))
    }

    /// Whether evidence against `id` has committed for a height that evidence can still reach.
    pub fn has_convicted(&self, id: &NodeId) -> bool {
        self.offences.has_convicted(id)
    }

    pub fn candidates(&self) -> impl Iterator<Item = &Candidate> {
        self.pending.candidates.values()
    }

    /// The nodes that the application has given power, and that have yet to join.
    pub fn awaited(&self) -> impl Iterator<Item = ValidatorUpdate> {
        self.pending.admitted_by_app.iter().map(|(&id, &power)| ValidatorUpdate { id, power })
    }

    pub fn motions(&self) -> Vec<Motion> {
        let mut motions = self.pending.motions(self.latest_view());
        motions.retain(|motion| Upgrade::of(&motion.update).is_none());
        motions
    }

    /// Whether `id` is a validator, or a validator or the application has approved it.
    pub fn knows(&self, id: &NodeId) -> bool {
        self.pending.backs(id) || self.latest_view().index_of(id).is_some()
    }

    /// The last block that was applied.
    pub fn height(&self) -> Height {
        self.height
    }

    /// `None` for a height before the view of the last block.
    pub fn view_at(&self, height: Height) -> Option<&View> {
        in_force(&self.views, height)
    }

    /// The last view that was decided. It may not be in force yet.
    pub fn latest_view(&self) -> &View {
        self.draft.as_ref().unwrap_or(&self.views[self.views.len() - 1].1)
    }

    /// The view in force at `height` and all later ones, each with its first height.
    pub fn views_from(&self, height: Height) -> impl Iterator<Item = (Height, &View)> {
        self.views[position_at(&self.views, height)..].iter().map(|(from, view)| (*from, &**view))
    }
}

/// Where the entry in force at `height` stands, in a list that is sorted by first heights.
fn position_at<T>(history: &[(Height, T)], height: Height) -> usize {
    history.partition_point(|(from, _)| *from <= height).saturating_sub(1)
}

fn in_force<T>(history: &[(Height, Arc<T>)], height: Height) -> Option<&T> {
    let (from, entry) = history.get(position_at(history, height))?;
    (*from <= height).then_some(entry)
}

fn forget_before<T>(history: &mut Vec<(Height, T)>, height: Height) {
    history.drain(..position_at(history, height));
}
