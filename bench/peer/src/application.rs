//! What simplex calls to propose, verify, store and finalize blocks.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use commonware_actor::Feedback;
use commonware_consensus::simplex::Plan;
use commonware_consensus::simplex::scheme::ed25519::Scheme;
use commonware_consensus::simplex::types::{Activity, Context};
use commonware_consensus::types::Round;
use commonware_consensus::{Automaton, CertifiableAutomaton, Handoff, Relay, Reporter};
use commonware_cryptography::ed25519::PublicKey;
use commonware_cryptography::{Digest, Digested};
use commonware_parallel::Sequential;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::{OnceCell, oneshot};

use crate::block::Block;
use crate::execution::Finalized;
use crate::log::Append;
use crate::spread::Spread;
use crate::{Args, unix_us};

/// Delivered blocks stay this long, as parents and for requests that come late.
const KEPT_BLOCKS: usize = 4;

/// A block is received once and written once, however many wait for it.
#[derive(Default)]
struct Held {
    block: OnceCell<Block>,
    written: OnceCell<()>,
}

struct State<S: Spread> {
    args: Arc<Args>,
    start_us: u64,
    filler: Vec<u8>,
    spread: S,
    held: Mutex<HashMap<S::Id, Arc<Held>>>,
    /// This validator's blocks, from when they are built until they are broadcast.
    unsent: Mutex<HashMap<S::Id, S::Sealed>>,
    log: mpsc::Sender<Append>,
    decisions: UnboundedSender<(Round, S::Id)>,
}

impl<S: Spread> State<S> {
    fn held(&self, id: S::Id) -> Option<Arc<Held>> {
        Some(Arc::clone(self.held.lock().ok()?.entry(id).or_default()))
    }

    async fn block(&self, id: S::Id) -> Option<Block> {
        if id == S::Id::EMPTY {
            return Some(Block::genesis());
        }
        let receive = || async { self.spread.receive(id).await.ok_or(()) };
        self.held(id)?.block.get_or_try_init(receive).await.ok().cloned()
    }

    /// Returns once the block is durable.
    async fn store(self: Arc<Self>, id: S::Id) -> Option<()> {
        let write = || async {
            let (written, wait) = oneshot::channel();
            self.log.send((self.block(id).await.ok_or(())?.0, written)).map_err(drop)?;
            wait.await.map_err(drop)
        };
        self.held(id)?.written.get_or_try_init(write).await.ok().copied()
    }

    async fn build(self: Arc<Self>, context: Context<S::Id, PublicKey>) -> Option<S::Id> {
        let (args, (view, parent_id)) = (&self.args, context.parent);
        let parent = self.block(parent_id).await?;
        if let Some(wait_us) = (parent.time_us() + args.gap_ms * 1000).checked_sub(unix_us()) {
            tokio::time::sleep(Duration::from_micros(wait_us)).await;
        }
        let elapsed_us = unix_us().saturating_sub(self.start_us);
        let offered = args.rate.map_or(u64::MAX, |rate| elapsed_us * rate / 1_000_000);
        let count = offered.saturating_sub(parent.end()).min(args.block_txs);
        let block = parent.child(view, &parent_id, unix_us(), count, &self.filler);
        let (id, sealed) =
            self.spread.seal(Digested::compute(block.clone(), &Sequential).await).await;
        self.held(id)?.block.set(block).ok();
        self.unsent.lock().ok()?.insert(id, sealed);
        tokio::spawn(self.store(id));
        Some(id)
    }

    /// Hands finalized blocks to execution, with any ancestors that had no certificate of their own.
    async fn deliver(
        self: Arc<Self>,
        mut decisions: UnboundedReceiver<(Round, S::Id)>,
        out: mpsc::Sender<Finalized>,
    ) -> Option<()> {
        let (mut delivered, mut kept) = (HashSet::from([S::Id::EMPTY]), VecDeque::new());
        loop {
            let (mut round, mut id) = decisions.recv().await?;
            let mut blocks = Vec::new();
            while delivered.insert(id) {
                self.spread.notarized(round, id);
                let block = self.block(id).await?;
                let parent = (Round::new(round.epoch(), block.parent_view()), block.parent_id()?);
                blocks.push((id, block));
                (round, id) = parent;
            }
            for (id, block) in blocks.into_iter().rev() {
                // A quorum has the block on disk, so execution need not wait for this copy.
                tokio::spawn(Arc::clone(&self).store(id));
                out.send((block, unix_us())).ok()?;
                kept.push_back(id);
            }
            // Forgotten sooner, a block would be fetched and written again.
            let mut held = self.held.lock().ok()?;
            while kept.len() > KEPT_BLOCKS && held.get(&kept[0])?.written.initialized() {
                held.remove(&kept.pop_front()?);
            }
        }
    }
}

#[derive(Clone)]
pub struct Application<S: Spread>(Arc<State<S>>);

impl<S: Spread> Application<S> {
    /// Transaction n is offered at `start_us` and n over the rate.
    pub fn start(
        args: Arc<Args>,
        start_us: u64,
        spread: S,
        log: mpsc::Sender<Append>,
        execution: mpsc::Sender<Finalized>,
    ) -> Self {
        let (decisions, decided) = unbounded_channel();
        let filler = std::iter::repeat_with(|| fastrand::u8(..)).take(1 << 20).collect();
        let (held, unsent) = Default::default();
        let state =
            Arc::new(State { args, start_us, filler, spread, held, unsent, log, decisions });
        let delivery = Arc::clone(&state).deliver(decided, execution);
        tokio::spawn(async { delivery.await.expect("every finalized block is delivered") });
        Self(state)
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

impl<S: Spread> Automaton for Application<S> {
    type Context = Context<S::Id, PublicKey>;
    type Digest = S::Id;

    async fn propose(&mut self, context: Self::Context) -> oneshot::Receiver<S::Id> {
        answer(Arc::clone(&self.0).build(context))
    }

    /// The write starts as soon as the block is here, and the notarize vote does not wait for it.
    async fn verify(&mut self, context: Self::Context, id: S::Id) -> oneshot::Receiver<bool> {
        let state = Arc::clone(&self.0);
        tokio::spawn(Arc::clone(&state).store(id));
        answer(async move { state.spread.verify(context, id).await })
    }
}

impl<S: Spread> CertifiableAutomaton for Application<S> {
    /// Proposes before the parent is certified, which is simplex's fastest hand-off.
    async fn prepare(&mut self, context: Self::Context) -> oneshot::Receiver<Handoff<S::Id>> {
        let state = Arc::clone(&self.0);
        answer(async move { state.build(context).await.map(Handoff::Vote) })
    }

    /// The finalize vote waits for this, as Duet's precommit waits for a durable body.
    async fn certify(&mut self, round: Round, id: S::Id) -> oneshot::Receiver<bool> {
        let state = Arc::clone(&self.0);
        state.spread.notarized(round, id);
        answer(async move { state.store(id).await.map(|()| true) })
    }
}

impl<S: Spread> Relay for Application<S> {
    type Digest = S::Id;
    type PublicKey = PublicKey;
    type Plan = Plan<PublicKey>;

    fn broadcast(&mut self, id: S::Id, plan: Self::Plan) -> Feedback {
        if let Plan::Prepare { round } | Plan::Propose { round } = plan
            && let Some(block) = self.0.unsent.lock().ok().and_then(|mut all| all.remove(&id))
        {
            self.0.spread.send(round, block);
        }
        Feedback::Ok
    }
}

impl<S: Spread> Reporter for Application<S> {
    type Activity = Activity<Scheme, S::Id>;

    /// Simplex's own journal keeps the certificate.
    fn report(&mut self, activity: Self::Activity) -> Feedback {
        let Activity::Finalization(finalization) = activity else { return Feedback::Ok };
        let decision = (finalization.proposal.round, finalization.proposal.payload);
        self.0.decisions.send(decision).map_or(Feedback::Closed, |()| Feedback::Ok)
    }
}
