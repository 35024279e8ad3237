//! Catching up: fetching the certificates of blocks that others have committed.
//!
//! A certificate proves its block without the block's ancestors, so every height up to the horizon
//! is fetched at once, from different peers. The bodies then come by the same pulls as repairs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::cost;
use crate::chain::{Certificate, Header, Height, ValidatorIndex, VoteKind};
use crate::protocol::state::peers::PeerState;
use crate::protocol::verify::Task;
use crate::protocol::{Control, LinkId, Moment, Notice, Offence, Replica};

/// A peer that claims a height has this long, beside the usual patience, to show a certificate.
const REPLY_TIME: Duration = Duration::from_secs(1);

/// How long a peer that failed to is not believed.
const DOUBT: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub struct Sync {
    requests: BTreeMap<Height, (LinkId, Moment)>,
    verifying: BTreeSet<Height>,
    /// The last height that was reported as out of every peer's reach.
    lamented: Height,
}

impl Sync {
    pub fn settle(&mut self, height: Height) {
        self.verifying.remove(&height);
        self.requests.remove(&height);
    }
}

impl Replica {
    /// Whether `peer` is further ahead than the usual spread of commits explains.
    fn trails(&self, peer: &PeerState) -> bool {
        let committed = self.committed();
        peer.past_heights[0] > committed
            || peer.committed() > committed.plus(self.params.consensus.window.into())
    }

    pub(super) fn is_behind(&self) -> bool {
        let (next, now) = (self.committed().next(), self.now.moment);
        let peers = || self.peers.iter().map(|(_, peer)| peer);
        let ahead = || peers().filter(|peer| peer.doubted_until <= now && self.trails(peer));
        // While the chain here looks fresh, a claim must come with an offer of proof.
        let offering = || ahead().filter(|peer| peer.offers(next));
        if self.is_stale() {
            return ahead().next().is_some();
        }
        if !self.is_member() {
            return offering().next().is_some();
        }
        // A liar can shed doubt by reconnecting, so a validator wants more than one's word.
        let (seat, validators) = (self.seat(), self.seat().plan.validators());
        let power = |index: Option<ValidatorIndex>| index.map_or(0, |it| validators.power(it).0);
        let linked: u64 = peers().map(|peer| power(peer.index)).sum();
        offering().map(|peer| power(peer.index)).sum::<u64>() > (linked + power(seat.me)) / 3
    }

    /// Whether even an idle chain would have moved past the last committed block by now.
    fn is_stale(&self) -> bool {
        let params = &self.params.consensus;
        let lifetime_ms = u64::from(params.heartbeat_ms) + u64::from(params.max_clock_drift_ms);
        self.last
            .as_ref()
            .is_none_or(|last| self.now.unix_ms.saturating_sub(last.time_ms) > lifetime_ms)
    }

    pub(in crate::protocol) fn is_catching_up(&self) -> bool {
        let (seat, now) = (self.seat(), self.now.moment);
        let validators = seat.plan.validators();
        let decides_alone = seat.me.is_some_and(|me| validators.is_quorum(validators.power(me)));
        let informed = self.peers.iter().any(|(_, peer)| {
            peer.status.is_some() && peer.is_responsive(now) && peer.doubted_until <= now
        });
        let horizon_blocks =
            self.schedule.horizon() <= self.committed() && self.params.consensus.execution_lag > 1;
        self.is_behind() || horizon_blocks || !(informed || decides_alone)
    }

    /// Returns whether any requests are open.
    pub(super) fn request_commits(&mut self) -> bool {
        let (now, committed, member) = (self.now.moment, self.committed(), self.is_member());
        self.sync.requests.retain(|height, (link, deadline)| {
            let Some(peer) = self.peers.get_mut(*link).filter(|_| *height > committed) else {
                return false;
            };
            if now >= *deadline && peer.offers(*height) {
                peer.doubted_until = now + DOUBT;
            }
            now < *deadline
        });
        // A doubted peer could otherwise hold back every height, by being the first to claim it.
        let trusted = |peer: &PeerState| peer.doubted_until <= now && peer.is_responsive(now);
        self.sync.requests.retain(|height, (link, _)| {
            self.peers.get(*link).is_some_and(trusted)
                || !self.peers.iter().any(|(_, peer)| trusted(peer) && peer.offers(*height))
        });
        let ahead = self.peers.iter().filter(|(_, peer)| !member || self.trails(peer));
        let target = ahead
            .map(|(_, peer)| peer.committed())
            .max()
            .unwrap_or(committed)
            .min(self.schedule.horizon());
        for height in (committed.next().0..=target.0).map(Height) {
            if self.blocks.decided(height).is_none()
                && !self.sync.requests.contains_key(&height)
                && !self.sync.verifying.contains(&height)
            {
                self.request_commit(height);
            }
        }
        self.lament_if_out_of_reach();
        !self.sync.requests.is_empty()
    }

    fn request_commit(&mut self, height: Height) {
        let now = self.now.moment;
        let mut links =
            self.peers.links_where(|peer| peer.offers(height) && peer.is_responsive(now));
        self.rng.shuffle(&mut links);
        // Validators go first, since a stranger sheds all doubt by coming back under a new name.
        let doubt = |link: &LinkId| {
            self.peers.get(*link).map(|peer| (peer.doubted_until > now, peer.index.is_none()))
        };
        if let Some(link) = links.into_iter().min_by_key(doubt) {
            self.sync.requests.insert(height, (link, now + self.patience() + REPLY_TIME));
            self.send(link, Control::WantCommit(height));
        }
    }

    fn lament_if_out_of_reach(&mut self) {
        let needed = self.committed().next();
        let ahead = self
            .peers
            .iter()
            .filter_map(|(_, peer)| peer.status.as_ref())
            .filter(|status| status.committed >= needed);
        if let Some(earliest_offered) =
            ahead.map(|status| status.earliest).min().filter(|earliest| *earliest > needed)
            && self.sync.lamented < needed
        {
            self.sync.lamented = needed;
            self.notice(Notice::TooFarBehind { needed, earliest_offered });
        }
    }

    pub(super) fn on_commit(
        &mut self,
        link: LinkId,
        header: &Arc<Header>,
        certificate: &Arc<Certificate>,
    ) {
        let (height, subject) = (header.height, certificate.subject);
        let asked = self.sync.requests.get(&height).is_some_and(|(asked, _)| *asked == link);
        if asked {
            self.sync.requests.remove(&height);
        }
        if (subject.instance, subject.kind, subject.block)
            != (header.instance(), VoteKind::Precommit, Some(header.id()))
        {
            return self.disconnect(link, Offence::BadSignature);
        }
        let of_use = height > self.committed()
            && height <= self.schedule.horizon()
            && self.blocks.decided(height).is_none()
            && !self.sync.verifying.contains(&height);
        let votes = self.peers.index(link).is_some();
        if of_use && (asked || votes && self.affords(link, cost::PAIRING_CHECK)) {
            self.sync.verifying.insert(height);
            let task = Task::Certificate {
                certificate: Arc::clone(certificate),
                header: Some(Arc::clone(header)),
            };
            self.verify(height, Some(link), task);
        }
        if asked && let Some(peer) = self.peers.get_mut(link) {
            peer.doubted_until = self.now.moment;
        }
    }
}
