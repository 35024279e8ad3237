//! Drives the joiner: one network shard for its links, and this thread for all else.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use crossbeam::channel::{Receiver, unbounded};
use futures_lite::FutureExt;

use super::Joining;
use super::progress::Reporter;
use super::staging::{Notes, Staging};
use crate::chain::Bls;
use crate::node::driver::Clock;
use crate::node::health::Names;
use crate::node::link::{CloseReason, Link, LinkEvent, Network};
use crate::node::snapshots::PieceFile;
use crate::node::storage::State;
use crate::node::{queue, shard};
use crate::protocol::state_sync::{Ending, JoinAction, JoinSetup, Joiner, OnDisk, Trust};
use crate::protocol::{Action, Event, LinkId};
use crate::topology::View;

/// How soon a stop is noticed.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

struct Fetch<'a> {
    joiner: Joiner,
    clock: Clock,
    network: &'a Network,
    links: HashMap<LinkId, Arc<Link>>,
    staging: &'a Staging,
    notes: Notes,
    pieces: &'a mut PieceFile,
    reporter: Reporter,
}

impl Joining<'_> {
    /// If it ends with a snapshot, that is durable and ready to restore.
    pub(super) fn fetch(&self, own: &State, trust: Option<Trust>) -> Result<Ending> {
        let (staging, clock) = (self.staging(), Clock::start());
        let no_files = || format!("cannot fetch a snapshot into {}", staging.dir.display());
        let reporter = Reporter::start(self.rpc_listener)?;
        let (mut pieces, notes) = (staging.open_pieces().with_context(no_files)?, staging.notes());
        let digests = pieces.digests().take_while(|_| !(self.is_stopping)());
        let on_disk = OnDisk {
            anchor: notes.anchor.clone(),
            snapshot: notes.snapshot,
            pieces: digests.collect::<Result<_, _>>().with_context(no_files)?,
        };
        let setup = JoinSetup {
            genesis: Arc::clone(self.genesis),
            verifier: Arc::new(Bls::default()),
            id: self.signer.id(),
            executed: own.height(),
            view: Arc::new(own.membership.latest_view().clone()),
            trust,
            trust_period_s: self.config.state_sync.trust_period_s,
            on_disk,
            seed: getrandom::u64().context("the system gave no random bytes")?,
        };
        let trusted = trust.map(|trust| trust.to_string());
        tracing::info!(id = %setup.id, trust = trusted, "state sync: looking for a snapshot");
        let ending = self.with_links(|network, events| {
            let (joiner, links) = (Joiner::new(setup, clock.now()), HashMap::new());
            let (staging, pieces) = (&staging, &mut pieces);
            let fetch = Fetch { joiner, clock, network, links, staging, notes, pieces, reporter };
            fetch.run(events, self.is_stopping).with_context(no_files)
        })?;
        if let Ending::Fetched(manifest) = &ending {
            staging.finish(pieces, Arc::clone(manifest), trust).with_context(no_files)?;
        }
        Ok(ending)
    }

    fn with_links<T>(
        &self,
        work: impl FnOnce(&Network, &Receiver<LinkEvent>) -> Result<T>,
    ) -> Result<T> {
        // Each connection's credit bounds what waits here.
        let (report, events) = unbounded();
        let (signer, listener) = (Arc::clone(self.signer), self.peer_listener.try_clone()?);
        let report = move |event| drop(report.send(event));
        let (network, mut shards) =
            Network::new(self.config, self.genesis, signer, listener, 1, report)?;
        network.set_names(Arc::new(Names::of(&View::from_genesis(self.genesis))));
        let links = shards.pop().context("the links have no shard")?;
        let (keep_running, stopped) = queue::oneshot::<()>();
        let thread = shard::spawn("join", None, || async move {
            stopped.or(async { links.run().await.ok() }).await;
        })?;
        let outcome = work(&network, &events);
        network.stop();
        drop(keep_running);
        ensure!(thread.join().is_ok(), "a shard panicked");
        outcome
    }
}

impl Fetch<'_> {
    fn run(
        mut self,
        events: &Receiver<LinkEvent>,
        is_stopping: &dyn Fn() -> bool,
    ) -> Result<Ending> {
        loop {
            ensure!(!is_stopping(), "the node is stopping");
            while let Some(action) = self.joiner.next_action() {
                if let Some(ending) = self.carry_out(action)? {
                    return Ok(ending);
                }
            }
            let now = self.clock.now();
            let wait = self.joiner.next_deadline().map_or(LONGEST_WAIT, |at| at - now.moment);
            if wait.is_zero() {
                self.joiner.handle(now, Event::Timeout);
                self.reporter.report(self.joiner.progress());
            } else if let Ok(event) = events.recv_timeout(wait.min(LONGEST_WAIT)) {
                self.feed(event);
            }
        }
    }

    fn feed(&mut self, event: LinkEvent) {
        let event = match event {
            LinkEvent::Received(message, credit) => {
                Event::Received { link: credit.link(), message }
            }
            LinkEvent::Up(link) => {
                let event = Event::LinkUp { link: link.id, peer: link.peer };
                self.links.insert(link.id, link);
                event
            }
            LinkEvent::Down(link) => {
                self.links.remove(&link);
                Event::LinkDown(link)
            }
            _ => return,
        };
        self.joiner.handle(self.clock.now(), event);
    }

    fn carry_out(&mut self, action: JoinAction) -> Result<Option<Ending>> {
        match action {
            JoinAction::Common(Action::Send { link, message }) => {
                if let Some(link) = self.links.get(&link) {
                    self.network.send(link, message);
                }
            }
            JoinAction::Common(Action::SetPeers(peers)) => self.network.set_peers(peers),
            JoinAction::Common(Action::Disconnect { link, offence }) => {
                if let Some(link) = self.links.remove(&link) {
                    self.network.close(&link, CloseReason::Offence(offence));
                }
            }
            JoinAction::Common(_) => {}
            JoinAction::KeepAnchor(anchor) => {
                self.notes.anchor = Some(anchor);
                self.staging.keep_notes(&self.notes)?;
            }
            JoinAction::Begin(manifest) => {
                let resumed = self.notes.snapshot.replace(manifest.id()) == Some(manifest.id());
                let (height, bytes) = (manifest.height.0, manifest.bytes);
                tracing::info!(height, bytes, resumed, "state sync: chose a snapshot");
                self.staging.keep_notes(&self.notes)?;
            }
            JoinAction::Write { index, data } => self.pieces.write(index, &data)?,
            JoinAction::End(ending) => return Ok(Some(ending)),
        }
        Ok(None)
    }
}
