//! Which neighbours hold back chunks that they have.
//!
//! A correct relay is late whenever one above it is, but it sends each chunk before it votes for the
//! block. So chunks that are still owed well after their relay's vote are its own fault.

use std::collections::BTreeMap;
use std::time::Duration;

use super::transfer::{Debt, Proof};
use crate::chain::{Bitmap, Header, NodeId};
use crate::protocol::Moment;
use crate::protocol::context::{Chain, Context};
use crate::protocol::penalties::Penalties;
use crate::protocol::votes::VoteKeeper;

/// A relay must hold back most of what it owes in this many ticks, and in none between deliver most.
const STRIKES: u32 = 3;

#[derive(Debug, Default)]
struct Record {
    /// The debts that it has held back since the last tick, less those that it has paid.
    balance: i32,
    strikes: u32,
}

#[derive(Debug, Default)]
pub struct Withholding {
    records: BTreeMap<NodeId, Record>,
    /// One strike is enough for a complaint, since it takes many neighbours' to have an effect.
    suspected: Penalties,
    proven: Penalties,
}

impl Withholding {
    pub fn is_proven(&self, id: &NodeId, now: Moment) -> bool {
        self.proven.get(id, now).is_some()
    }

    pub fn is_suspected(&self, id: &NodeId, now: Moment) -> bool {
        self.suspected.get(id, now).is_some()
    }

    pub fn is_any_proven(&self, now: Moment) -> bool {
        self.proven.is_any_in_force(now)
    }

    pub fn suspects(&self, chain: &Chain) -> Bitmap {
        let mut suspects = self.suspected.select(chain, |_, _| true);
        suspects.merge(&self.proven.select(chain, |_, _| true));
        suspects
    }

    /// Looks at what is owed of one block. Chunks may follow their relay's vote by `allowed`.
    pub fn watch(
        &mut self,
        cx: &Context,
        votes: &VoteKeeper,
        header: &Header,
        debts: &mut [Debt],
        allowed: Duration,
    ) {
        #[cfg(test)]
        if crate::planted::is(crate::planted::Bug::ForgottenLateRelays) {
            return;
        }

        let mut voters = None;
        for debt in debts.iter_mut().filter(|debt| debt.proof != Proof::Judged) {
            let Some(peer) = cx.peers.get(debt.link) else { continue };
            // How it sends its own blocks says nothing of how it relays.
            let Some(index) = peer.index().filter(|it| *it != header.author) else { continue };
            let change = match debt.proof {
                _ if debt.chunks.is_empty() => -1,
                Proof::HeldSince(at) if cx.now() - at > allowed => 1,
                Proof::None
                    if voters
                        .get_or_insert_with(|| votes.voters_for(header))
                        .first_hand
                        .contains(index) =>
                {
                    debt.proof = Proof::HeldSince(cx.now());
                    continue;
                }
                _ => continue,
            };
            debt.proof = Proof::Judged;
            self.records.entry(peer.id()).or_default().balance += change;
        }
    }

    pub fn on_tick(&mut self, chain: &Chain, silent: &Bitmap) {
        self.suspected.on_tick(chain, silent);
        self.proven.on_tick(chain, silent);
        self.records.retain(|id, record| {
            let balance = std::mem::take(&mut record.balance);
            record.strikes += u32::from(balance > 0);
            if balance > 0 {
                self.suspected.on_late(chain, *id);
            } else if balance < 0 {
                self.suspected.on_time(id, chain.now());
            }
            if record.strikes >= STRIKES {
                self.proven.on_late(chain, *id);
            }
            balance >= 0 && (1..STRIKES).contains(&record.strikes) && chain.index_of(id).is_some()
        });
    }
}
