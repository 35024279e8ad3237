//! Which validators' lines are too slow for the chain.
//!
//! Its neighbours cannot tell a slow relay from one that waits for a slow relay, so each node judges
//! its own lines. It tells its neighbours how long chunks queue at it. If that stays well above their
//! median for seconds, it is *overloaded*, and says so in a complaint. Every node then lists it in
//! its liveness report, which makes it a leaf of the trees and then suspends it. A false
//! claim only costs the claimant its turns.
//!
//! Invariants:
//! - A minority of the power nearby cannot make this node's lines seem full: not by its reports, not
//!   by holding chunks back, and not by leaving them unread.
//! - The validators that are listed for this leave a quorum unlisted.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::blocks::Block;
use super::context::{Chain, Context};
use super::outbox::Outbox;
use super::peers::STATUS_PERIOD;
use super::penalties::Penalties;
use super::quantile::reached_by_over;
use super::time::micros;
use super::{Control, LinkId, Queueing};
use crate::chain::{Bitmap, NodeId, Power, ValidatorIndex};

/// What one tick has shown of this node's lines.
#[derive(Debug, Default)]
struct Sample {
    received_bytes: u64,
    sent_bytes: u64,
    /// The longest that a chunk waited to leave on each link.
    waits: BTreeMap<LinkId, Duration>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Congestion {
    /// How long blocks queue at the median validator nearby: for its downlink or disk, and its uplink.
    pub inbound: Duration,
    pub outbound: Duration,
    /// Whether they queue far longer for this node's own downlink.
    pub own_downlink: bool,
}

/// How many ticks are looked at together.
const SAMPLES: usize = 4;

/// A line must be full for this many ticks, and for as long as this many blocks take.
const LASTING_TICKS: u32 = 4;
const LASTING_BLOCKS: u32 = 16;
const MOST_TICKS: u32 = 32;

/// A full line's wait is over these shares of a block's time, and these multiples of the usual wait.
/// Uplinks differ more, as the trees give some relays more to send than others.
const DOWNLINK_WAIT: (f64, f64) = (0.8, 1.7);
const UPLINK_WAIT: (f64, f64) = (1.5, 4.0);

#[derive(Debug, Default)]
pub struct Capacity {
    /// How long chunks queue on most of their ways here, and bodies for the disk, smoothed.
    link_wait: Duration,
    disk_wait: Duration,
    /// Since the last tick.
    current: Sample,
    samples: VecDeque<Sample>,

    /// Rises with each tick at which a line is full, and falls with the others.
    full_ticks: u32,
    /// The validators that have called themselves overloaded.
    overloaded: Penalties,
}

/// One stall must not outweigh many blocks.
fn smooth(cx: &Context, mean: &mut Duration, sample: Duration) {
    let longest = Duration::from_secs(1).max(4 * cx.pace.block_time(&cx.chain));
    *mean = (*mean * 7 + sample.min(longest)) / 8;
}

/// The value that peers with over one in `parts` of the power among them reach. This node counts
/// with `own`, and a validator without a value is left out.
fn reached_by(
    cx: &Context,
    parts: u64,
    own: Duration,
    value: impl Fn(LinkId) -> Option<Duration>,
) -> Duration {
    let (me, validators) = (cx.chain.epoch().me, cx.chain.epoch().plan.validators());
    let peers = cx.peers.iter().filter_map(|(link, peer)| Some((value(link)?, peer.index()?)));
    let all = peers.chain(me.map(|me| (own, me)));
    let all: Vec<_> = all.map(|(value, index)| (value, validators.power(index).0)).collect();
    let total: u64 = all.iter().map(|(_, power)| power).sum();
    reached_by_over(total / parts, all).unwrap_or(own)
}

/// The median of what this node and its neighbours report.
fn usual(cx: &Context, own: Duration, part: fn(Queueing) -> u32) -> Duration {
    let reported = |link| cx.peers.get(link)?.queueing().filter(|_| cx.keeps_up(link));
    reached_by(cx, 2, own, |link| reported(link).map(|it| micros(part(it))))
}

impl Capacity {
    pub fn is_overloaded(&self, cx: &Context) -> bool {
        let for_blocks =
            (LASTING_BLOCKS * cx.pace.block_time(&cx.chain)).div_duration_f32(STATUS_PERIOD);
        self.full_ticks >= (for_blocks as u32).clamp(LASTING_TICKS, MOST_TICKS / 2)
    }

    /// Whether `id` has lately called itself overloaded.
    pub fn lists(&self, chain: &Chain, id: &NodeId) -> bool {
        self.overloaded.get(id, chain.now()).is_some()
    }

    pub fn lists_any(&self, chain: &Chain) -> bool {
        self.overloaded.is_any_in_force(chain.now())
    }

    /// Whether `index` is overloaded, and a quorum remains without it.
    pub fn can_spare(&self, cx: &Context, index: ValidatorIndex) -> bool {
        let mut spared = Bitmap::default();
        self.report(cx, &mut spared);
        spared.contains(index)
    }

    pub fn on_link_wait(&mut self, cx: &Context, wait: Duration) {
        smooth(cx, &mut self.link_wait, wait);
    }

    pub fn on_disk_wait(&mut self, cx: &Context, wait: Duration) {
        smooth(cx, &mut self.disk_wait, wait);
    }

    pub fn on_departure(&mut self, link: LinkId, waited: Duration) {
        let longest = self.current.waits.entry(link).or_default();
        *longest = waited.max(*longest);
    }

    pub fn on_chunk_bytes(&mut self, received: usize, sent: usize) {
        self.current.received_bytes += received as u64;
        self.current.sent_bytes += sent as u64;
    }

    /// A leaf has less to do, so a validator is believed to have mended only the first time.
    pub fn on_declared(&mut self, chain: &Chain, id: NodeId, overloaded: bool) {
        if overloaded {
            self.overloaded.on_late(chain, id);
        } else if self.overloaded.get(&id, chain.now()).is_some_and(|it| it.relapses == 0) {
            self.overloaded.on_time(&id, chain.now());
        }
    }

    /// Adds the overloaded validators to `absent`, as far as the others still make a quorum.
    pub fn report(&self, cx: &Context, absent: &mut Bitmap) {
        let chain = &cx.chain;
        let validators = chain.epoch().plan.validators();

        let mut left = validators.total_power().0 - validators.power_of(absent).0;
        for index in self.overloaded.select(chain, |_, _| true).iter() {
            let without = left.saturating_sub(validators.power(index).0);
            if !absent.contains(index) && validators.is_quorum(Power(without)) {
                absent.insert(index);
                left = without;
            }
        }
    }

    pub fn on_tick(&mut self, cx: &Context, out: &mut Outbox) -> Congestion {
        // One that falls silent has only fallen behind.
        self.overloaded.on_tick(&cx.chain, &Bitmap::default());
        self.samples.truncate(SAMPLES - 1);
        self.samples.push_front(std::mem::take(&mut self.current));

        let (inbound, outbound) = (self.link_wait.max(self.disk_wait), self.uplink_wait(cx));
        let us = |wait: Duration| u32::try_from(wait.as_micros()).unwrap_or(u32::MAX);
        let own = Queueing { inbound_us: us(inbound), outbound_us: us(outbound) };
        let listeners = cx.peers.links_where(|peer| peer.is_validator() && peer.is_extended());
        out.send_to_all(listeners, &Control::Queueing(own));

        let usual_inbound = usual(cx, inbound, |it| it.inbound_us);
        let usual_outbound = usual(cx, outbound, |it| it.outbound_us);
        let block_time = cx.pace.block_time(&cx.chain);
        let limit =
            |(blocks, times), usual: Duration| block_time.mul_f64(blocks).max(usual.mul_f64(times));
        let downlink =
            self.link_wait > limit(DOWNLINK_WAIT, usual_inbound) && self.receives_steadily();
        let uplink =
            outbound > limit(UPLINK_WAIT, usual_outbound) && self.sends_its_share_at_most();
        // If most lines are full as well, the chain would gain nothing without this node, unless it has
        // gone on without it already.
        let trails = cx.blocks.decided(cx.chain.head().height).is_some_and(Block::awaits_body);
        let holds_back = trails || cx.pace.room(&cx.chain) > 1.0;
        self.full_ticks = if cx.params().consensus.pacing && holds_back && (downlink || uplink) {
            (self.full_ticks + 1 + u32::from(trails)).min(MOST_TICKS)
        } else {
            self.full_ticks.saturating_sub(1)
        };
        Congestion { inbound: usual_inbound, outbound: usual_outbound, own_downlink: downlink }
    }

    pub fn assert_invariants(&self, cx: &Context) {
        let (validators, mut listed) = (cx.chain.epoch().plan.validators(), Bitmap::default());
        self.report(cx, &mut listed);
        assert!(
            validators
                .is_quorum(Power(validators.total_power().0 - validators.power_of(&listed).0))
        );
    }

    fn total(&self, bytes: fn(&Sample) -> u64) -> f64 {
        self.samples.iter().map(bytes).sum::<u64>() as f64
    }

    /// A full downlink brings about as much in every tick as in its best. Late relays bring bursts.
    fn receives_steadily(&self) -> bool {
        let best = self.samples.iter().map(|sample| sample.received_bytes).max().unwrap_or(0);
        self.total(|it| it.received_bytes) > 0.75 * SAMPLES as f64 * best as f64
    }

    /// If it sends much more than it receives, the trees are at fault and not its uplink.
    fn sends_its_share_at_most(&self) -> bool {
        self.total(|it| it.sent_bytes) < 1.3 * self.total(|it| it.received_bytes)
    }

    /// The longest wait that links to over a third of the power nearby have had. It looks at only two
    /// ticks, so that the burst of one proposal does not last.
    fn uplink_wait(&self, cx: &Context) -> Duration {
        let longest = |link| self.samples.iter().take(2).filter_map(|it| it.waits.get(&link)).max();
        reached_by(cx, 3, Duration::ZERO, |link| Some(longest(link).copied().unwrap_or_default()))
    }
}
