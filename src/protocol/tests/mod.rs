//! One real replica among scripted peers, and in `components` each of its parts alone.

mod bench;
mod broadcast;
mod components;
mod diagnosis;
mod divergence;
mod formats;
mod forwarding;
mod requests;
mod restarts;
mod rules;
mod script;
mod snapshots;
mod sync;
mod votes;

use std::time::Duration;

use self::bench::Bench;
use self::script::Block;
use super::{Control, Halt, Message, Notice, Offence, Problem};
use crate::chain::VoteKind::{Precommit, Prevote};
use crate::chain::{Height, Params, Profile, Round, Subject};

const SECOND: Duration = Duration::from_secs(1);

/// With a view that never changes.
fn params(profile: Profile) -> Params {
    let mut params = Params::new(profile, 4);
    (params.membership.suspend, params.membership.measure_latency) = (false, false);
    params
}

fn nil(subject: Subject) -> Subject {
    Subject { block: None, ..subject }
}
