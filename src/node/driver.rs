//! The consensus shard: it feeds the replica, and hands its actions to those who carry them out.
//!
//! No cycle of waits can form. Everyone sends to this shard without waiting, within a budget of
//! their own: a connection's credit, the bytes that RPC has in flight, or one answer for each
//! request. This shard waits only for the verification shard, which waits for nobody.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use futures_lite::FutureExt;
use futures_lite::future::yield_now;

use super::backend::BackendHandle;
use super::ending::Ending;
use super::health::Watcher;
use super::inbox::{Inbox, Input};
use super::joining::Stranded;
use super::link::{CloseReason, Link, LinkEvent, Network};
use super::logs::Notices;
use super::metrics::Metrics;
use super::pending::Pending;
use super::published::Published;
use super::queue::{Receiver, Sender};
use crate::chain::{Batch, Verifier};
use crate::protocol::{
    Action, DropReason, Event, Job, LinkId, Message, Moment, Now, Replica, Snapshot,
};

/// Timers and the shard's other tasks get their turn after this many inputs.
const INPUTS_PER_TURN: usize = 64;

/// The time that the last messages get to leave, such as a last vote or the report of a divergence.
const LAST_WORDS: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(self) -> Now {
        let unix_ms = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64);
        Now { moment: Moment(0) + self.0.elapsed(), unix_ms }
    }
}

pub struct Driver {
    pub replica: Replica,
    pub clock: Clock,
    pub inbox: Inbox,
    pub jobs: Sender<Job>,
    /// Hears of each batch that the replica hands over.
    pub handed_over: Sender<Arc<Batch>>,
    /// Hears of each accepted transaction that the replica gives up.
    pub dropped: Sender<(Arc<Batch>, DropReason)>,
    pub pending: Option<Arc<Pending>>,
    pub backend: BackendHandle,
    pub network: Arc<Network>,
    pub links: HashMap<LinkId, Arc<Link>>,
    pub metrics: Arc<Metrics>,
    pub notices: Notices,
    pub published: Published<Snapshot>,
    pub watcher: Watcher,
    pub ending: Ending,
}

impl Driver {
    /// Returns only if the replica halts or is stranded, or `ending` says that the run is over.
    pub async fn run(mut self) -> Result<()> {
        self.carry_out().await?;
        loop {
            let mut next = self.wait().await;
            for _ in 0..INPUTS_PER_TURN {
                let Some(input) = next.take().or_else(|| self.inbox.try_recv()) else { break };
                self.feed(input);
                self.carry_out().await?;
            }
            let now = self.clock.now();
            if self.replica.next_deadline().is_some_and(|deadline| deadline <= now.moment) {
                self.replica.handle(now, Event::Timeout);
                self.carry_out().await?;
            }
            let snapshot = self.replica.snapshot();
            self.watcher.look(&self.replica, &snapshot);
            let outcome = self.ending.look(&snapshot);
            self.published.set(snapshot);
            if let Some(outcome) = outcome {
                glommio::timer::sleep(LAST_WORDS).await;
                return outcome;
            }
            yield_now().await;
        }
    }

    /// The next input, or `None` when a timer is due.
    async fn wait(&mut self) -> Option<Input> {
        let timer = async {
            let deadline = self.replica.next_deadline();
            let span = deadline.map_or(Duration::from_secs(1), |at| at - self.clock.now().moment);
            if !span.is_zero() {
                glommio::timer::sleep(span).await;
            }
            None
        };
        self.inbox.recv().or(timer).await
    }

    fn feed(&mut self, input: Input) {
        let event = match input {
            Input::Event(event) => event,
            Input::Link(LinkEvent::Received(message, credit)) => {
                Event::Received { link: credit.link(), message }
            }
            Input::Link(LinkEvent::Up(link)) => {
                let event = Event::LinkUp { link: link.id, peer: link.peer };
                self.links.insert(link.id, link);
                event
            }
            Input::Link(LinkEvent::Down(link)) => {
                self.links.remove(&link);
                Event::LinkDown(link)
            }
            Input::Link(LinkEvent::Departed(link, waited)) => Event::Departed { link, waited },
            Input::Send(link, message) if !self.replica.may_send(link, &message) => return,
            Input::Send(link, message) => return self.send(link, message),
            Input::Call(call) => return call(&mut self.replica, self.clock.now()),
        };
        self.replica.handle(self.clock.now(), event);
    }

    async fn carry_out(&mut self) -> Result<()> {
        while let Some(action) = self.replica.next_action() {
            match action {
                Action::Send { link, message } => self.send(link, message),
                Action::SetPeers(peers) => {
                    self.network.widen(self.replica.widest_limits());
                    self.network.set_peers(peers);
                }
                Action::Disconnect { link, offence } => {
                    if let Some(link) = self.links.remove(&link) {
                        self.network.close(&link, CloseReason::Offence(offence));
                    }
                }
                // The verification shard is gone only when the node is stopping.
                Action::Verify(job) => drop(self.jobs.send(job).await),
                Action::Dropped { tx, reason } => {
                    self.pending.iter().for_each(|pending| pending.forget(tx.tx_ids()[0]));
                    self.metrics.abandoned_txs.inc_by((reason == DropReason::Untaken).into());
                    drop(self.dropped.try_send((tx, reason)));
                }
                Action::Halt(halt) => {
                    glommio::timer::sleep(LAST_WORDS).await;
                    return Err(halt.into());
                }
                Action::Stranded => return Err(Stranded.into()),
                Action::Notice(notice) => {
                    self.metrics.observe_notice(&notice);
                    self.watcher.on_notice(&notice);
                    self.notices.log(&notice, |id| self.watcher.names().of_id(id));
                }
                Action::Body(action) => self.backend.submit_body(action),
                Action::Storage(action) => self.backend.submit(action),
            }
        }
        Ok(())
    }

    fn send(&self, link: LinkId, message: Message) {
        if let Message::Forward { deadline: None, batch } = &message
            && !self.replica.is_sealed(batch.id())
        {
            // If the queue is full, the batch is noticed when it is sent again.
            drop(self.handed_over.try_send(Arc::clone(batch)));
        }
        if let Some(link) = self.links.get(&link) {
            self.network.send(link, message);
        }
    }
}

/// The verification shard.
pub async fn verify(
    jobs: Receiver<Job>,
    verifier: Arc<dyn Verifier>,
    inbox: Sender<Input>,
) -> Result<()> {
    while let Some(job) = jobs.recv().await {
        drop(inbox.try_send(Input::Event(Event::Verified(job.run(&*verifier)))));
        yield_now().await;
    }
    Ok(())
}
