//! Structured logs on standard error. A healthy node says that it started, and then nothing.

use std::collections::HashMap;
use std::io::IsTerminal;
use std::mem::{Discriminant, discriminant};
use std::time::{Duration, Instant};

use tracing::{Level, debug, error, info, warn};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::config::{Log, LogFormat, LogLevel};
use crate::protocol::Notice;

/// A lasting fault repeats its notice at every height. The metrics count them all.
const REPEAT_GAP: Duration = Duration::from_secs(10);

/// Does nothing in a program that has set up its own logs.
pub fn install(config: &Log) {
    let level = match config.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let filter = Targets::new().with_default(Level::ERROR).with_target("duet", level);
    // Reporting that standard error is closed, to standard error, would panic.
    let output = tracing_subscriber::fmt::layer()
        .log_internal_errors(false)
        .with_writer(std::io::stderr)
        .with_target(false);
    let output = match config.format {
        LogFormat::Text => output.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => output.json().flatten_event(true).boxed(),
    };
    drop(tracing_subscriber::registry().with(output).with(filter).try_init());
}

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
                 data; it signs again after this height"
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
            Notice::Stage { .. }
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
