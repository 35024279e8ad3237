//! When new rules start, and what a peer that lacks them may be sent.
//!
//! Invariants:
//! - A correct validator proposes or prevotes the first block under new rules only if the chain holds
//!   the consent of over two thirds of the power for that height. Nodes have executed the votes at
//!   different times, so as with a block's time this decides a prevote, and not validity.
//! - A peer that has not announced the latest rules is sent nothing that it could not decode or
//!   would take for an offence. It does get the first committed header under them, and stops there.

use super::context::{Chain, Context};
use super::{Control, LinkId, Message};
use crate::chain::{FIRST_RULES, Header, Height, LATEST_RULES};

/// The latest rules of this build that may start at `height`, by the votes dated up to `until_ms`.
fn agreed(chain: &Chain, height: Height, until_ms: u64) -> Option<u8> {
    let due = chain.membership().upgrades(until_ms).into_iter();
    due.filter(|motion| motion.from.is_some_and(|from| from <= height))
        .map(|motion| motion.version)
        .rfind(|version| *version > chain.genesis_rules() && *version <= LATEST_RULES)
}

fn version_of(parent: Option<&Header>) -> u8 {
    parent.map_or(FIRST_RULES, |parent| parent.version)
}

/// For a fresh header. A vote counts after 2Δ of block time, by when the other validators have executed it too.
pub fn version_to_propose(chain: &Chain, height: Height, parent: Option<&Header>) -> u8 {
    let time_ms = chain.block_time_ms(parent.map_or(0, |parent| parent.time_ms));
    let until_ms = time_ms.saturating_sub(2 * u64::from(chain.params().consensus.delta_ms));
    agreed(chain, height, until_ms).unwrap_or(FIRST_RULES).max(version_of(parent))
}

pub fn has_consent(chain: &Chain, header: &Header, parent: Option<&Header>) -> bool {
    header.version <= version_of(parent)
        || agreed(chain, header.height, u64::MAX) == Some(header.version)
}

/// Rules that the validators have agreed on and this build lacks, with their first height.
pub fn lacking(chain: &Chain) -> Option<(u8, Height)> {
    let mut motions = chain.membership().upgrades(u64::MAX).into_iter();
    motions.find_map(|it| Some((it.version, it.from?)).filter(|_| it.version > LATEST_RULES))
}

pub fn may_send(cx: &Context, link: LinkId, message: &Message) -> bool {
    let needed = match message {
        Message::Control(Control::Proposal(it)) => {
            it.header.version.max(it.header.operations_rules())
        }
        Message::Control(Control::Header(header) | Control::Commit { header, .. }) => {
            header.operations_rules()
        }
        Message::Control(Control::Operation(operation)) => operation.rules(),
        _ => FIRST_RULES,
    };
    needed <= cx.chain.genesis_rules() || cx.peers.get(link).is_some_and(|peer| peer.is_extended())
}
