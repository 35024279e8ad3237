//! A guest that keeps reconnecting under new identities, and so sheds every ban and all distrust.

use std::time::Duration;

use crate::sim::hunt::behaviour::Behaviour;
use crate::sim::hunt::network::Network;
use crate::sim::hunt::step::Step;

/// Shorter than a node waits for an answer before it distrusts a peer.
const LIFETIME_MS: u128 = 900;

/// Guests take turns, so that one is connected while another dials.
const STAGGER_MS: u128 = 300;

/// The steps that are due at `now`, in any phase. The caller asks at every tenth of a second.
pub fn renamings(network: &Network, now: Duration) -> impl Iterator<Item = Step> {
    let is_due = move |host: &usize| {
        network.hosts[*host].behaviours.contains(&Behaviour::Renamer)
            && (now.as_millis() + STAGGER_MS * *host as u128).is_multiple_of(LIFETIME_MS)
    };
    (0..network.hosts.len()).filter(is_due).map(|host| Step::Rename { host })
}
