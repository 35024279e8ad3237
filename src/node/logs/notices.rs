//! The log lines for what the replica reports.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};
use std::time::{Duration, Instant};

use tracing::{debug, error, info, warn};

use crate::protocol::Notice;

/// A lasting fault repeats its notice at every height. The metrics count them all.
const REPEAT_GAP: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Notices {
    logged_at: HashMap<Discriminant<Notice>, Instant>,
}

impl Notices {
    pub fn log(&mut self, notice: &Notice) {
        match *notice {
            Notice::Proposed { height, block, depth } => {
                debug!(height = height.0, %block, depth, "proposed");
            }
            Notice::Pushed { height, peers } => debug!(height = height.0, peers, "pushed a block"),
            Notice::RoundFailed { height, round } if self.is_due(notice) => {
                info!(
                    height = height.0,
                    round = round.0,
                    "a round failed; trying the next proposer"
                );
            }
            Notice::RoundFailed { height, round } => {
                debug!(height = height.0, round = round.0, "a round failed");
            }
            Notice::KeyInUseElsewhere { height } => error!(
                height = height.0,
                "another node votes with this node's key, so this one has stopped signing; \
                 stop the other, then restart this one"
            ),
            Notice::SigningPaused { until } if self.is_due(notice) => warn!(
                until = until.0,
                "the chain holds votes that this node has no record of, as after a loss of its \
                 data; it signs again after this height, or when it is run with --resume-signing"
            ),
            Notice::TooFarBehind { needed, earliest_offered } if self.is_due(notice) => error!(
                needed = needed.0,
                earliest_offered = earliest_offered.0,
                "this node is too far behind: every peer has dropped the blocks that it needs; \
                 add a peer that keeps them to p2p.peers"
            ),
            Notice::Equivocation { height, offender } if self.is_due(notice) => {
                warn!(height = height.0, %offender, "a validator signed conflicting messages");
            }
            Notice::ClockOff { ahead_ms } if self.is_due(notice) => warn!(
                ahead_ms,
                "this host's clock has jumped, or is behind the chain's time; check its time \
                 synchronisation"
            ),
            Notice::ClockOff { .. }
            | Notice::Stage { .. }
            | Notice::SigningPaused { .. }
            | Notice::TooFarBehind { .. }
            | Notice::Equivocation { .. } => {}
        }
    }

    fn is_due(&mut self, notice: &Notice) -> bool {
        let kind = discriminant(notice);
        let due = self.logged_at.get(&kind).is_none_or(|at| at.elapsed() >= REPEAT_GAP);
        if due {
            self.logged_at.insert(kind, Instant::now());
        }
        due
    }
}
