//! The live links, and what is known of the node at the far end of each.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::bucket::Bucket;
use super::rtt_floor::RttFloor;
use crate::chain::{Height, NodeId, ValidatorIndex};
use crate::protocol::{LinkId, Moment, Part, Status};
use crate::topology::Plan;

/// The share of a core, in µs a second, that one peer's unsolicited messages may cost.
const WORK_US_PER_S: u64 = 200_000;

/// After this long without a word, nothing is asked of a peer or routed through it.
const UNRESPONSIVE: Duration = Duration::from_millis(1500);

#[derive(Debug)]
pub struct PeerState {
    pub id: NodeId,
    /// `None` for a node that does not vote.
    pub index: Option<ValidatorIndex>,
    pub heard_at: Moment,
    pub status: Option<Status>,
    /// Its height at the last two status ticks, older first. A node that is level with it has
    /// reached the older one by now.
    pub past_heights: [Height; 2],
    /// Until when its claims of height count for nothing, because it failed to back one up.
    pub doubted_until: Moment,
    /// Until when it counts as busy sending chunks. Each chunk extends this by its size.
    pub sending_until: Moment,
    pub ping: Option<(u64, Moment)>,
    pub rtt: Option<Duration>,
    pub rtt_floor: RttFloor,
    pub budgets: Budgets,
    pub requests: VecDeque<(Height, Part)>,
    /// Its requests that the block log is working on.
    pub reads: usize,
    /// The room that it has offered to this node.
    pub invited_us: Option<Invite>,
}

#[derive(Clone, Copy, Debug)]
pub struct Budgets {
    pub work: Bucket,
    pub serving: Bucket,
    /// The room that this node has offered to it.
    pub invite: Option<Invite>,
}

#[derive(Clone, Copy, Debug)]
pub struct Invite {
    pub height: Height,
    pub bytes_left: usize,
}

impl PeerState {
    pub fn new(id: NodeId, now: Moment, serving: Bucket) -> Self {
        Self {
            id,
            index: None,
            heard_at: now,
            status: None,
            past_heights: [Height(0); 2],
            doubted_until: now,
            sending_until: now,
            ping: None,
            rtt: None,
            rtt_floor: RttFloor::default(),
            budgets: Budgets {
                work: Bucket::new(WORK_US_PER_S, WORK_US_PER_S),
                serving,
                invite: None,
            },
            requests: VecDeque::new(),
            reads: 0,
            invited_us: None,
        }
    }

    pub fn committed(&self) -> Height {
        self.status.as_ref().map_or(Height(0), |status| status.committed)
    }

    pub fn backlog_bytes(&self) -> usize {
        self.status.as_ref().map_or(0, |status| status.backlog_bytes as usize)
    }

    pub fn is_responsive(&self, now: Moment) -> bool {
        now - self.heard_at < UNRESPONSIVE
    }

    /// Whether it says that it can serve the committed block at `height`.
    pub fn offers(&self, height: Height) -> bool {
        self.status
            .as_ref()
            .is_some_and(|status| (status.earliest..=status.committed).contains(&height))
    }

    /// Whether it is a validator that takes part at the tip, given the lowest height that one may report.
    pub fn keeps_up(&self, now: Moment, floor: Height) -> bool {
        self.index.is_some()
            && self.is_responsive(now)
            && self.status.as_ref().is_none_or(|status| status.committed >= floor)
    }

    pub fn round_trip(&self) -> Duration {
        self.rtt.unwrap_or_default()
    }
}

#[derive(Debug, Default)]
pub struct Peers {
    links: BTreeMap<LinkId, PeerState>,
    by_id: BTreeMap<NodeId, LinkId>,
    /// Those of validators whose links are down, so that reconnecting earns nothing.
    kept_budgets: BTreeMap<NodeId, Budgets>,
}

impl Peers {
    pub fn insert(&mut self, link: LinkId, mut peer: PeerState) {
        peer.budgets = self.kept_budgets.remove(&peer.id).unwrap_or(peer.budgets);
        self.by_id.insert(peer.id, link);
        self.links.insert(link, peer);
    }

    pub fn remove(&mut self, link: LinkId) -> Option<PeerState> {
        let peer = self.links.remove(&link)?;
        self.by_id.remove(&peer.id);
        if peer.index.is_some() {
            self.kept_budgets.insert(peer.id, peer.budgets);
        }
        Some(peer)
    }

    pub fn end_invites(&mut self) {
        let linked = self.links.values_mut().map(|peer| &mut peer.budgets);
        linked.chain(self.kept_budgets.values_mut()).for_each(|budgets| budgets.invite = None);
    }

    pub fn forget_former_validators(&mut self, is_validator: impl Fn(&NodeId) -> bool) {
        self.kept_budgets.retain(|id, _| is_validator(id));
    }

    pub fn get(&self, link: LinkId) -> Option<&PeerState> {
        self.links.get(&link)
    }

    pub fn get_mut(&mut self, link: LinkId) -> Option<&mut PeerState> {
        self.links.get_mut(&link)
    }

    pub fn index(&self, link: LinkId) -> Option<ValidatorIndex> {
        self.get(link)?.index
    }

    pub fn link_of(&self, id: &NodeId) -> Option<LinkId> {
        self.by_id.get(id).copied()
    }

    pub fn link_to(&self, plan: &Plan, index: ValidatorIndex) -> Option<LinkId> {
        self.link_of(&plan.validators().get(index)?.id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (LinkId, &PeerState)> + Clone {
        self.links.iter().map(|(link, peer)| (*link, peer))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (LinkId, &mut PeerState)> {
        self.links.iter_mut().map(|(link, peer)| (*link, peer))
    }

    pub fn validators(&self) -> Vec<LinkId> {
        self.links_where(|peer| peer.index.is_some())
    }

    pub fn links_where(&self, wanted: impl Fn(&PeerState) -> bool) -> Vec<LinkId> {
        self.iter().filter(|(_, peer)| wanted(peer)).map(|(link, _)| link).collect()
    }
}
