//! What simplex calls to propose, verify, store and finalize blocks.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use commonware_actor::Feedback;
use commonware_broadcast::{Broadcaster, buffered};
use commonware_codec::Encode;
use commonware_consensus::simplex::Plan;
use commonware_consensus::simplex::scheme::ed25519::Scheme;
use commonware_consensus::simplex::types::{Activity, Context};
use commonware_consensus::types::Round;
use commonware_consensus::{Automaton, CertifiableAutomaton, Handoff, Relay, Reporter};
use commonware_cryptography::blake3::Digest;
use commonware_cryptography::ed25519::PublicKey;
use commonware_cryptography::{Digested, Digestible};
use commonware_p2p::Recipients;
use commonware_utils::channel::{mpsc as channel, oneshot};

use crate::block::Block;
use crate::execution::Finalized;
use crate::log::Log;
use crate::{Args, unix_us};

pub const GENESIS: Digest = Digest([0; 32]);

/// A finalized digest, when that became known, and its certificate.
pub type Decision = (Digest, u64, Vec<u8>);

#[derive(Clone)]
pub struct Application {
    pub args: Arc<Args>,
    pub filler: Arc<[u8]>,
    pub broadcast: buffered::Mailbox<PublicKey, Block>,
    /// This validator's blocks, from when they are built until they are broadcast.
    pub unsent: Arc<Mutex<HashMap<Digest, Digested<Block>>>>,
    pub log: Arc<Mutex<Log>>,
    pub decisions: channel::UnboundedSender<Decision>,
}

impl Application {
    async fn block(&self, digest: Digest) -> Option<Block> {
        self.broadcast.subscribe(digest).await.ok().map(|block| block.inner().clone())
    }

    async fn build(self, parent: Digest) -> Option<Digest> {
        let first = if parent == GENESIS { 0 } else { self.block(parent).await?.end() };
        // Waiting for the load to start would time out the view, so the first blocks are empty.
        if unix_us() < self.args.start_us {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        let elapsed_us = unix_us().saturating_sub(self.args.start_us);
        let offered = self.args.rate.map_or(elapsed_us, |rate| elapsed_us * rate / 1_000_000);
        let count = offered.saturating_sub(first).min(self.args.block_txs);
        let block = Block::new(parent, unix_us(), first, count, &self.filler);
        let digest = block.digest();
        self.unsent.lock().ok()?.insert(digest, Digested::precomputed(block, digest));
        Some(digest)
    }

    /// Hands finalized blocks to execution, with any ancestors that had no certificate of their own.
    pub async fn deliver(
        self,
        mut decisions: channel::UnboundedReceiver<Decision>,
        out: mpsc::Sender<Finalized>,
    ) -> Option<()> {
        let mut delivered = std::collections::HashSet::from([GENESIS]);
        loop {
            let (mut digest, at_us, certificate) = decisions.recv().await?;
            let mut blocks = Vec::new();
            while delivered.insert(digest) {
                let block = self.block(digest).await?;
                digest = block.parent();
                blocks.push(block);
            }
            for block in blocks.into_iter().rev() {
                out.send(Finalized { block, at_us, certificate: certificate.clone() }).ok()?;
            }
        }
    }
}

/// Runs `work` beside consensus, which wants its answer through a channel.
fn answer<T: Send + 'static>(
    work: impl Future<Output = Option<T>> + Send + 'static,
) -> oneshot::Receiver<T> {
    let (sender, receiver) = oneshot::channel();
    tokio::spawn(async move { work.await.map(|value| sender.send(value)) });
    receiver
}

impl Automaton for Application {
    type Context = Context<Digest, PublicKey>;
    type Digest = Digest;

    async fn propose(&mut self, context: Self::Context) -> oneshot::Receiver<Digest> {
        answer(self.clone().build(context.parent.1))
    }

    async fn verify(&mut self, context: Self::Context, digest: Digest) -> oneshot::Receiver<bool> {
        let this = self.clone();
        answer(async move { Some(this.block(digest).await?.parent() == context.parent.1) })
    }
}

impl CertifiableAutomaton for Application {
    /// Proposes before the parent is certified, which is simplex's fastest hand-off.
    async fn prepare(&mut self, context: Self::Context) -> oneshot::Receiver<Handoff<Digest>> {
        let this = self.clone();
        answer(async move { this.build(context.parent.1).await.map(Handoff::Vote) })
    }

    /// The finalize vote waits for this, as Duet's precommit waits for a durable body.
    async fn certify(&mut self, _: Round, digest: Digest) -> oneshot::Receiver<bool> {
        let this = self.clone();
        answer(async move {
            let block = this.block(digest).await?;
            let store = move || this.log.lock().ok()?.append(&block.0).ok().map(|()| true);
            tokio::task::spawn_blocking(store).await.ok()?
        })
    }
}

impl Relay for Application {
    type Digest = Digest;
    type PublicKey = PublicKey;
    type Plan = Plan<PublicKey>;

    fn broadcast(&mut self, digest: Digest, _: Self::Plan) -> Feedback {
        match self.unsent.lock().ok().and_then(|mut unsent| unsent.remove(&digest)) {
            Some(block) => self.broadcast.broadcast(Recipients::All, block),
            None => Feedback::Ok,
        }
    }
}

impl Reporter for Application {
    type Activity = Activity<Scheme, Digest>;

    fn report(&mut self, activity: Self::Activity) -> Feedback {
        let Activity::Finalization(finalization) = activity else { return Feedback::Ok };
        let decision = (finalization.proposal.payload, unix_us(), finalization.encode().to_vec());
        self.decisions.send(decision).map_or(Feedback::Closed, |()| Feedback::Ok)
    }
}
