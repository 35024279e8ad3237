//! The committed chain, for any thread to read.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::event_index::EventIndex;
use super::state::State;
use super::tx_index::TxIndex;
use super::{BlockResults, StorageError};
use crate::chain::{
    AppHash, AppParams, BlockLimits, Body, Certificate, ConsensusParams, Header, Height,
};
use crate::store::{Bodies, Commit, Commits, StoreError};
use crate::topology::{Membership, View};

type CertifiedHeader = (Arc<Header>, Arc<Certificate>);

#[derive(Clone, Debug)]
pub struct ChainStatus {
    /// The first height that the log holds, or will hold.
    pub earliest: Height,
    pub earliest_header: Option<Arc<Header>>,
    /// The last height that is durable and executed.
    pub executed: Height,
    pub last: Option<Arc<Header>>,
    /// After `executed`.
    pub app_hash: AppHash,
    pub params: Option<AppParams>,
}

/// Methods that return a `Result` read the disk. They give `None` for a height that has been
/// dropped or is not executed yet.
#[derive(Clone)]
pub struct Reader {
    params: ConsensusParams,
    commits: Commits,
    pub(super) bodies: Bodies,
    index: Option<TxIndex>,
    latest: Arc<Mutex<(ChainStatus, Arc<Membership>)>>,
}

fn latest(
    state: &State,
    earliest: Height,
    earliest_header: Option<Arc<Header>>,
) -> (ChainStatus, Arc<Membership>) {
    let (executed, last, app_hash) = (state.height(), state.last.clone(), state.app_hash());
    (
        ChainStatus {
            earliest,
            earliest_header,
            executed,
            last,
            app_hash,
            params: state.params.clone(),
        },
        Arc::new(state.membership.clone()),
    )
}

impl Reader {
    pub fn new(
        params: ConsensusParams,
        commits: Commits,
        bodies: Bodies,
        index: Option<TxIndex>,
        state: &State,
    ) -> Result<Self, StorageError> {
        let latest = Arc::new(Mutex::new(latest(state, Height(0), None)));
        let reader = Self { params, commits, bodies, index, latest };
        reader.publish(state).map(|()| reader)
    }

    /// Makes `state`, which is durable, what readers see.
    pub fn publish(&self, state: &State) -> Result<(), StorageError> {
        let earliest = self.commits.catalog().first();
        let header = match self.status().earliest_header {
            Some(header) if header.height == earliest => Some(header),
            _ => self.commits.get(earliest)?.map(|commit| commit.block.header),
        };
        *self.latest() = latest(state, earliest, header);
        Ok(())
    }

    fn latest(&self) -> MutexGuard<'_, (ChainStatus, Arc<Membership>)> {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn status(&self) -> ChainStatus {
        self.latest().0.clone()
    }

    /// For judging the block at `height`, which is at most the horizon. One that has executed is
    /// past judging, and may get the widest limits.
    pub fn params_at(&self, height: Height) -> ConsensusParams {
        self.membership().params_at(height).map_or(self.params.widest(), |params| params.consensus)
    }

    /// What the application allows in the next block.
    pub fn limits(&self) -> BlockLimits {
        BlockLimits::new(&self.params.widest(), self.latest().0.params.as_ref())
    }

    /// After the last executed block.
    pub fn membership(&self) -> Arc<Membership> {
        Arc::clone(&self.latest().1)
    }

    pub fn entry(&self, height: Height) -> Result<Option<Commit>, StorageError> {
        if height > self.latest().0.executed {
            return Ok(None);
        }
        Ok(self.commits.get(height)?)
    }

    /// Reads from the body at `height`, which retention may take at any moment.
    pub(super) fn unless_dropped<T>(
        &self,
        height: Height,
        outcome: Result<T, StoreError>,
    ) -> Result<Option<T>, StorageError> {
        if height < self.commits.catalog().first() { Ok(None) } else { Ok(Some(outcome?)) }
    }

    pub fn commit(&self, height: Height) -> Result<Option<CertifiedHeader>, StorageError> {
        Ok(self.entry(height)?.map(|commit| (commit.block.header, commit.certificate)))
    }

    pub fn body(&self, height: Height) -> Result<Option<Arc<Body>>, StorageError> {
        let Some(commit) = self.entry(height)? else { return Ok(None) };
        self.unless_dropped(
            height,
            self.bodies.body(&commit.block, &self.params.widest()).map(Arc::new),
        )
    }

    pub fn results(&self, height: Height) -> Result<Option<Arc<BlockResults>>, StorageError> {
        self.entry(height)?.map(|commit| BlockResults::of(&commit).map(Arc::new)).transpose()
    }

    /// `None` too if the chain is not an imported one.
    pub fn txs_root(&self, height: Height) -> Result<Option<[u8; 32]>, StorageError> {
        if self.latest().0.params.is_none() {
            return Ok(None);
        }
        Ok(self.entry(height)?.and_then(|commit| BlockResults::txs_root_of(&commit)))
    }

    /// The view in force at `height`. It is known up to `view_delay` past the last executed block.
    pub fn view(&self, height: Height) -> Result<Option<Arc<View>>, StorageError> {
        let membership = self.membership();
        if height > membership.height().plus(self.params.view_delay.into()) {
            return Ok(None);
        }
        if let Some(view) = membership.view_at(height) {
            return Ok(Some(Arc::new(view.clone())));
        }
        let membership = self.checkpoint(height)?.map(|state| state.membership);
        Ok(membership.and_then(|membership| membership.view_at(height).cloned()).map(Arc::new))
    }

    /// The state at the start of the segment that holds `height`. A block that makes a view or
    /// changes the parameters ends its segment, so it has every view up to `height`, and the
    /// parameters at `height`.
    pub fn checkpoint(&self, height: Height) -> Result<Option<State>, StorageError> {
        self.commits.checkpoint(height)?.map(|bytes| State::decode(&bytes)).transpose()
    }

    pub fn indexes_txs(&self) -> bool {
        self.index.is_some()
    }

    /// `None` if it is turned off.
    pub fn event_index(&self) -> Option<&EventIndex> {
        self.index.as_ref()?.events(self.status().executed)
    }

    /// Where the transaction with this SHA-256 last executed: its height, and its index in the body.
    pub fn find_tx(&self, sha256: &[u8; 32]) -> Result<Option<(Height, u32)>, StorageError> {
        let Some(index) = &self.index else { return Ok(None) };
        let status = self.status();
        let place = index.find(sha256, status.executed)?;
        Ok(place.filter(|(height, _)| (status.earliest..=status.executed).contains(height)))
    }
}
