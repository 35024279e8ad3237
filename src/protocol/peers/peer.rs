//! What is known of the node at the far end of one link.

use std::time::Duration;

use super::rtt_floor::RttFloor;
use crate::chain::{Height, NodeId, ValidatorIndex};
use crate::protocol::{Moment, Queueing, Status};

/// After this long without a word, nothing is asked of a peer or routed through it.
const UNRESPONSIVE: Duration = Duration::from_millis(1500);

#[derive(Debug)]
pub struct PeerState {
    id: NodeId,
    pub(super) index: Option<ValidatorIndex>,
    pub(super) heard_at: Moment,
    pub(super) status: Option<Status>,
    pub(super) lags: bool,
    pub(super) extended: bool,
    pub(super) queueing: Option<Queueing>,
    /// The nonce of the status that is being timed, and when it was sent.
    pub(super) ping: Option<(u64, Moment)>,
    rtt: Option<Duration>,
    rtt_floor: RttFloor,
}

impl PeerState {
    pub(super) fn new(id: NodeId, index: Option<ValidatorIndex>, now: Moment) -> Self {
        let rtt_floor = RttFloor::default();
        Self {
            id,
            index,
            heard_at: now,
            status: None,
            lags: false,
            extended: false,
            queueing: None,
            ping: None,
            rtt: None,
            rtt_floor,
        }
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    /// `None` for a guest.
    pub fn index(&self) -> Option<ValidatorIndex> {
        self.index
    }

    pub fn is_validator(&self) -> bool {
        self.index.is_some()
    }

    /// The last one that it sent. Nothing in it has been checked.
    pub fn status(&self) -> Option<&Status> {
        self.status.as_ref()
    }

    /// Whether its last status was so far behind that it has no use for new blocks.
    pub fn lags(&self) -> bool {
        self.lags
    }

    /// Whether it has sent [`crate::protocol::Control::GREETING`].
    pub fn is_extended(&self) -> bool {
        self.extended
    }

    pub fn queueing(&self) -> Option<Queueing> {
        self.queueing
    }

    pub fn committed(&self) -> Height {
        self.status().map_or(Height(0), |status| status.committed)
    }

    pub fn backlog_bytes(&self) -> usize {
        self.status().map_or(0, |status| status.backlog_bytes as usize)
    }

    pub fn is_responsive(&self, now: Moment) -> bool {
        now - self.heard_at < UNRESPONSIVE
    }

    /// Whether it says that it can serve the committed block at `height`.
    pub fn offers(&self, height: Height) -> bool {
        self.status().is_some_and(|status| (status.earliest..=status.committed).contains(&height))
    }

    pub fn rtt(&self) -> Option<Duration> {
        self.rtt
    }

    /// Zero until it has been measured.
    pub fn round_trip(&self) -> Duration {
        self.rtt.unwrap_or_default()
    }

    pub fn rtt_floor(&self) -> RttFloor {
        self.rtt_floor
    }

    /// Queueing only ever adds, so a shorter sample is believed at once and a longer one slowly.
    pub(super) fn record_rtt(&mut self, sample: Duration) {
        self.rtt_floor.record(sample);
        self.rtt = Some(self.rtt.map_or(sample, |rtt| sample.min((rtt * 7 + sample) / 8)));
    }
}
