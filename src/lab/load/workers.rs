//! The threads of a run: one that follows each node's blocks, and a few that send to it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::account::Account;
use super::timetable::Timetable;
use super::watch::Watch;
use super::workload::Workload;
use crate::chain::Height;
use crate::lab::client::printable;
use crate::lab::{Client, Rate};
use crate::node::rpc::bulk::StopKind;

const RETRY: Duration = Duration::from_millis(100);
const FEED_WAIT: Duration = Duration::from_secs(1);
/// How long a node may hold a request back for room, when the rate is `max`.
const ROOM_WAIT: Duration = Duration::from_secs(10);

pub struct Shared {
    pub started: Instant,
    pub over: AtomicBool,
    pub state: Mutex<State>,
}

pub struct State {
    pub timetable: Option<Timetable>,
    pub account: Account,
    pub watch: Watch,
    pub open_requests: usize,
    /// A refusal that a retry would only repeat.
    pub fatal: Option<String>,
}

impl Shared {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn goes_on(&self) -> bool {
        !self.over.load(Ordering::Relaxed)
    }

    pub fn follow(&self, node: usize, client: &Client, mut from: Option<Height>) {
        while self.goes_on() {
            let Ok(feed) = client.feed(from, FEED_WAIT) else {
                self.state().watch.on_silence(node);
                sleep(RETRY);
                continue;
            };
            let (now, mut state) = (self.started.elapsed(), self.state());
            state.watch.on_feed(now, node, &feed);
            for batch in feed.blocks.iter().flat_map(|block| &block.batches) {
                state.account.on_commit(now, batch);
            }
            from = Some(feed.next);
        }
    }

    pub fn send(&self, node: usize, client: &Client, workload: Workload, rate: Rate) {
        let wait = if rate == Rate::Max { ROOM_WAIT } else { Duration::ZERO };
        let mut body = Vec::new();
        while self.goes_on() {
            let mut state = self.state();
            if !state.watch.is_reachable(node) {
                drop(state);
                sleep(RETRY);
                continue;
            }
            let now = self.started.elapsed();
            let Some(slot) = state.timetable.as_mut().and_then(|s| s.claim(now)) else { return };
            state.open_requests += 1;
            drop(state);

            workload.fill(&mut body, slot.numbers.clone());
            sleep(slot.send_at().saturating_sub(self.started.elapsed()));
            self.state().account.on_sent(&slot);
            let receipt = client.submit(&body, wait);

            let mut state = self.state();
            state.open_requests -= 1;
            let stop = receipt.map(|receipt| {
                state.account.on_receipt(&slot, &receipt);
                receipt.error
            });
            match stop {
                Ok(None) => {}
                Ok(Some(stop)) if stop.kind == StopKind::Full => {}
                Ok(Some(stop)) if stop.kind != StopKind::Unavailable => {
                    state.fatal = Some(format!("{client}: {}", printable(&stop.message)));
                    return;
                }
                _ => {
                    drop(state);
                    sleep(RETRY);
                }
            }
        }
    }
}
