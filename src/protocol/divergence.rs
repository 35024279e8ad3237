//! Telling every operator when applications disagree.
//!
//! A node that sees another hash in a header than its own says so, and tells its peers. So the log
//! of a sound node names the height too, though the node that diverged stops before its turn.
//!
//! Invariants:
//! - It changes nothing that consensus does.
//! - It keeps one entry for each validator's index, and gives one notice for each in a [`PERIOD`].

use std::collections::BTreeMap;
use std::time::Duration;

use super::context::Context;
use super::outbox::Outbox;
use super::peers::PeerState;
use super::{Control, Divergence, LinkId, Moment, Notice};
use crate::chain::{BlockId, MAX_APP_HASH_BYTES, ValidatorIndex};

const PERIOD: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub struct DivergenceReporter {
    /// Until when nothing more is said about each validator.
    quiet_until: BTreeMap<ValidatorIndex, Moment>,
}

impl DivergenceReporter {
    pub fn on_block_rejected(&mut self, cx: &Context, block: BlockId, out: &mut Outbox) {
        let Some(header) = cx.blocks.get(&block).map(|block| block.header()) else { return };
        let (chain, epoch) = (&cx.chain, cx.chain.epoch_at(header.height));
        let ours = chain.timeline().app_hash_in(header.height).filter(|it| **it != header.app_hash);
        // Its own block can only be from before its application was fixed.
        let author = epoch.plan.validators().get(header.author).filter(|it| it.id != chain.id());
        if let Some((ours, author)) = ours.zip(author)
            && self.is_due(cx, header.author)
        {
            let height = header.height.minus(chain.params().consensus.execution_lag.into());
            let found = Divergence { height, ours: ours.clone(), theirs: header.app_hash.clone() };
            let told = cx.peers.links_where(PeerState::is_extended);
            out.send_to_all(told, &Control::Divergence(Box::new(found.clone())));
            out.notice(Notice::Diverged { other: author.id, found });
        }
    }

    /// If this node no longer has that height's hash, the chain has gone on with the sender's `theirs`.
    pub fn on_report(&mut self, cx: &Context, link: LinkId, told: &Divergence, out: &mut Outbox) {
        let (timeline, height) = (cx.chain.timeline(), told.height);
        let ours = timeline.app_hash_after(height).unwrap_or(&told.theirs);
        let fits = told.ours.len().max(told.theirs.len()) <= MAX_APP_HASH_BYTES;
        if let Some((peer, index)) = cx.peers.get(link).zip(cx.peers.index(link))
            && fits
            && height <= timeline.executed()
            && *ours != told.ours
            && self.is_due(cx, index)
        {
            let found = Divergence { height, ours: ours.clone(), theirs: told.ours.clone() };
            out.notice(Notice::Diverged { other: peer.id(), found });
        }
    }

    fn is_due(&mut self, cx: &Context, about: ValidatorIndex) -> bool {
        let quiet_until = self.quiet_until.entry(about).or_default();
        let due = *quiet_until <= cx.now();
        if due {
            *quiet_until = cx.now() + PERIOD;
        }
        due
    }
}
