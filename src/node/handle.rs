//! The way into a running node, from any thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::Config;
use super::backend::BackendHandle;
use super::health::Health;
use super::inbox::Input;
use super::link::{Network, PeerLink};
use super::metrics::Metrics;
use super::pending::Pending;
use super::published::Published;
use super::queue::{Sender, oneshot};
use super::storage::Reader;
use crate::app::AppReader;
use crate::chain::{Batch, ConsensusParams, Genesis, NodeId};
use crate::protocol::{Event, Job, Now, Refusal, Replica, Snapshot};

/// How much may be on its way to the consensus shard, which takes it up within milliseconds.
const CALLS_IN_FLIGHT_BYTES: usize = 64_000_000;

/// Charged for each call on top of its transactions, so that the bound above also limits their number.
const CALL_OVERHEAD_BYTES: usize = 4000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SubmitError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the node is too busy to take transactions; retry shortly")]
    Busy,
    #[error("the node is stopping")]
    Stopping,
}

#[derive(Clone)]
pub struct Handle(Arc<Parts>);

pub struct Parts {
    pub genesis: Arc<Genesis>,
    pub config: Config,
    pub id: NodeId,
    pub published: Published<Snapshot>,
    pub health: Published<Health>,
    pub inbox: Sender<Input>,
    pub jobs: Sender<Job>,
    pub network: Arc<Network>,
    pub backend: BackendHandle,
    pub app: Arc<dyn AppReader>,
    pub pending: Option<Arc<Pending>>,
    pub reader: Reader,
    pub metrics: Arc<Metrics>,
    pub calls_bytes: Arc<AtomicUsize>,
}

impl Handle {
    pub(super) fn new(parts: Parts) -> Self {
        Self(Arc::new(parts))
    }

    pub fn genesis(&self) -> &Arc<Genesis> {
        &self.0.genesis
    }

    /// With the limits on sizes that a new transaction must keep.
    pub fn limits(&self) -> ConsensusParams {
        self.storage().membership().lasting_limits()
    }

    pub fn config(&self) -> &Config {
        &self.0.config
    }

    pub fn id(&self) -> NodeId {
        self.0.id
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.0.published.get()
    }

    pub fn health(&self) -> Arc<Health> {
        self.0.health.get()
    }

    pub fn peer_addresses(&self) -> Vec<PeerLink> {
        self.0.network.links().iter().map(|link| link.describe()).collect()
    }

    pub fn storage(&self) -> &Reader {
        &self.0.reader
    }

    pub fn app(&self) -> &Arc<dyn AppReader> {
        &self.0.app
    }

    /// `None` unless the application rechecks.
    pub(super) fn pending(&self) -> Option<&Arc<Pending>> {
        self.0.pending.as_ref()
    }

    pub(super) fn parts(&self) -> &Parts {
        &self.0
    }

    /// On success, the mempool has taken charge of `batch`.
    pub async fn submit(&self, batch: Arc<Batch>) -> Result<(), SubmitError> {
        let (bytes, txs) = (batch.tx_bytes(), batch.tx_count());
        self.call(bytes, move |replica, now| replica.submit(now, batch)).await??;
        self.0.metrics.accepted_txs.inc_by(txs.into());
        Ok(())
    }

    /// Like [`Self::submit`], for one transaction that is to execute after those accepted before it.
    pub async fn accept(&self, tx: Arc<Batch>) -> Result<(), SubmitError> {
        let accept = self.call(tx.tx_bytes(), move |replica, now| {
            replica.check_room(&tx).map(|()| replica.handle(now, Event::Accepted(tx)))
        });
        accept.await??;
        self.0.metrics.accepted_txs.inc();
        Ok(())
    }

    /// Runs `call` on the consensus shard. `bytes` is the size of what it holds.
    pub async fn call<T: Send + 'static>(
        &self,
        bytes: usize,
        call: impl FnOnce(&mut Replica, Now) -> T + Send + 'static,
    ) -> Result<T, SubmitError> {
        let (in_flight, weight) = (Arc::clone(&self.0.calls_bytes), bytes + CALL_OVERHEAD_BYTES);
        let add = |held| (held < CALLS_IN_FLIGHT_BYTES).then_some(held + weight);
        in_flight
            .try_update(Ordering::Relaxed, Ordering::Relaxed, add)
            .or(Err(SubmitError::Busy))?;
        let (reply, answer) = oneshot();
        let input = Input::Call(Box::new(move |replica, now| {
            in_flight.fetch_sub(weight, Ordering::Relaxed);
            reply.send(call(replica, now));
        }));
        self.0.inbox.try_send(input).or(Err(SubmitError::Stopping))?;
        answer.await.ok_or(SubmitError::Stopping)
    }
}
