//! Compares this host's clock with the times in other validators' fresh proposals.
//!
//! A proposal that is dated ahead shows its author's clock. One that is dated long ago may only have
//! been held up, so this host's clock counts as ahead only while every proposal is like that.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{PATIENCE, Problem};
use crate::chain::{Bitmap, Header, NodeId};
use crate::protocol::Moment;
use crate::protocol::context::Context;

/// A validator that is suspended proposes nothing, so what its last block showed has to expire.
const MEMORY: Duration = Duration::from_secs(120);

/// An unbroken run of proposals that were old when they came.
#[derive(Clone, Copy, Debug)]
struct OldProposals {
    first_at: Moment,
    last_at: Moment,
    count: u32,
    last_age_ms: u64,
}

#[derive(Debug, Default)]
pub struct Clocks {
    old: Option<OldProposals>,
    /// How far ahead each validator dated its last block, and when that came.
    ahead: BTreeMap<NodeId, (u64, Moment)>,
}

impl Clocks {
    pub fn on_fresh_proposal(&mut self, cx: &Context, header: &Header) {
        let (chain, now) = (&cx.chain, cx.now());
        let validators = chain.epoch_at(header.height).plan.validators();
        let Some(author) = validators.get(header.author).filter(|it| it.id != chain.id()) else {
            return;
        };
        let parent_ms = cx.parent_of(header.instance()).map_or(0, |parent| parent.time_ms);
        if header.time_ms > chain.latest_block_time_ms(parent_ms)
            && chain.clock_error_ms().is_none()
        {
            self.ahead.insert(author.id, (header.time_ms.saturating_sub(chain.unix_ms()), now));
        } else {
            self.ahead.remove(&author.id);
        }
        let last_age_ms = chain.unix_ms().saturating_sub(header.time_ms);
        let (first_at, count) = self.old.map_or((now, 0), |run| (run.first_at, run.count));
        self.old = (last_age_ms > cx.params().consensus.max_clock_drift_ms.into()).then_some(
            OldProposals { first_at, last_at: now, count: count.saturating_add(1), last_age_ms },
        );
    }

    /// A node that is `behind` gets every proposal late.
    pub fn on_tick(&mut self, cx: &Context, behind: bool) {
        let (now, is_own_right) = (cx.now(), cx.chain.clock_error_ms().is_none());
        self.old.take_if(|run| behind || now - run.last_at > MEMORY);
        self.ahead.retain(|_, (_, at)| is_own_right && now - *at <= MEMORY);
    }

    /// If this host's clock is off, it is no measure of the others'.
    pub fn problem(&self, cx: &Context) -> Option<Problem> {
        let lasting = |run: &OldProposals| run.count >= 3 && run.last_at - run.first_at >= PATIENCE;
        let by_proposals =
            self.old.filter(lasting).map(|run| i64::try_from(run.last_age_ms).unwrap_or(i64::MAX));
        if let Some(ahead_ms) = cx.chain.clock_error_ms().or(by_proposals) {
            return Some(Problem::Clock { ahead_ms });
        }
        let in_view = cx.chain.epoch().plan.validators();
        let ahead =
            self.ahead.iter().filter_map(|(id, (ms, _))| Some((in_view.index_of(id)?, *ms)));
        let (validators, leads): (Vec<_>, Vec<_>) = ahead.unzip();
        let validators: Bitmap = validators.into_iter().collect();
        Some(Problem::PeerClocks { validators, ahead_ms: leads.into_iter().max()? })
    }
}
