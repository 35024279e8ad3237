//! The log lines for what the replica reports.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};
use std::time::{Duration, Instant};

use tracing::{debug, error, info, warn};

use crate::chain::NodeId;
use crate::protocol::Notice;

/// A lasting fault repeats its notice at every height. The metrics count them all.
const REPEAT_GAP: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Notices {
    logged_at: HashMap<Discriminant<Notice>, Instant>,
}

impl Notices {
    pub fn log(&mut self, notice: &Notice, name_of: impl FnOnce(&NodeId) -> String) {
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
            // The diagnosis reports these two for as long as they last.
            Notice::KeyInUseElsewhere { height } => debug!(height = height.0, "signing stopped"),
            Notice::SigningPaused { until } => debug!(until = until.0, "signing paused"),
            Notice::Equivocation { height, offender } if self.is_due(notice) => {
                let name = name_of(&offender);
                warn!(height = height.0, name, %offender, "a validator signed conflicting messages");
            }
            Notice::Diverged { other, ref found } => error!(
                height = found.height.0,
                ours = hex::encode(&found.ours),
                theirs = hex::encode(&found.theirs),
                name = name_of(&other),
                "the applications have diverged: after this height, another validator's hash differs"
            ),
            Notice::NewRules { height, version } => {
                info!(height = height.0, version, "new rules are in force");
            }
            Notice::Stage { .. } | Notice::Equivocation { .. } => {}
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
