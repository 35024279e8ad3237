//! An application in another process, reached by ABCI 2.0 as CometBFT 0.38 speaks it.
//!
//! Like CometBFT, it opens separate connections for consensus, for the mempool and for queries, and
//! lets no CheckTx run during a Commit.

mod connection;
mod convert;
mod instance;
mod params;
#[cfg(test)]
mod tests;
mod utf8;

use std::io::Read;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tendermint_proto::v0_38::abci::request::Value as Call;
use tendermint_proto::v0_38::abci::response::Value as Reply;
use tendermint_proto::v0_38::abci::response_process_proposal::ProposalStatus;
use tendermint_proto::v0_38::abci::{
    CheckTxType, RequestCheckTx, RequestCommit, RequestInfo, RequestQuery,
};
use tendermint_proto::v0_38::types::ConsensusParams;

pub use self::connection::Address;
use self::connection::Connection;
use self::convert::{signed, unsigned};
use self::instance::Note;
use super::{
    Answer, AppError, AppInfo, AppReader, Application, Block, ChainStart, Outcome, Position,
    Proposal, Query, Saved, Snapshot, TxResult, Validator,
};
use crate::chain::AppParams;

/// How long a starting node waits for the application to listen.
const START_TIMEOUT: Duration = Duration::from_secs(10);
/// The limit on a call for a client. Calls for consensus have none.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);
/// How many CheckTx are on their way at once. Servers may shed load beyond a short queue:
/// tower-abci's example closes the connection at the eleventh.
const CHECKS_IN_FLIGHT: usize = 8;

/// Unwraps the reply of the given kind.
macro_rules! call {
    ($connection:expr, $kind:ident($request:expr)) => {
        match $connection.call(Call::$kind($request))? {
            Reply::$kind(reply) => reply,
            _ => {
                return Err($connection
                    .protocol_error(concat!("it gave a wrong reply to ", stringify!($kind))))
            }
        }
    };
}

// After the macro, which it uses.
mod snapshots;

/// A client of an ABCI application.
pub struct Abci {
    consensus: Connection,
    clients: Arc<Clients>,
    executed: u64,
    /// From InitChain. They count as the first block's.
    initial_params: Option<ConsensusParams>,
    /// From the last block.
    param_updates: Vec<ConsensusParams>,
    warned_of_extensions: bool,
    note: Option<Note>,
    snapshot_interval: snapshots::Interval,
    /// Whether the application has had InitChain from this node.
    started_chain: bool,
}

/// The connections that serve clients. One that fails is opened again for the next request.
struct Clients {
    address: Address,
    queries: Mutex<Option<Connection>>,
    mempool: Mutex<Option<Connection>>,
    /// Held while waiting for `mempool`, so that a stream of checks cannot starve a commit.
    turnstile: Mutex<()>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn unreachable(address: &Address, error: &std::io::Error) -> AppError {
    format!(
        "cannot reach the ABCI application at {address}: {error}; start it, or correct the address"
    )
    .into()
}

impl Abci {
    /// `address` is `tcp://HOST:PORT` or `unix:///PATH`. It waits a while for a listener to appear.
    pub fn connect(address: &str) -> Result<Self, AppError> {
        Self::connect_within(address.parse()?, START_TIMEOUT)
    }

    fn connect_within(address: Address, timeout: Duration) -> Result<Self, AppError> {
        let deadline = Instant::now() + timeout;
        let consensus = loop {
            match Connection::open(&address, None) {
                Ok(connection) => break connection,
                Err(error) if Instant::now() >= deadline => {
                    return Err(unreachable(&address, &error));
                }
                Err(_) => std::thread::sleep(Duration::from_millis(50)),
            }
        };
        let (queries, mempool, turnstile) = Default::default();
        let clients = Arc::new(Clients { address, queries, mempool, turnstile });
        Ok(Self {
            consensus,
            clients,
            executed: 0,
            initial_params: None,
            param_updates: Vec::new(),
            warned_of_extensions: false,
            note: None,
            snapshot_interval: snapshots::Interval::default(),
            started_chain: false,
        })
    }

    /// Keeps a note at `path` of the block that the application is working on.
    pub fn note_blocks_in(&mut self, path: &Path) -> Result<(), AppError> {
        let note = self.consensus.instance().map(|instance| Note::open(path, instance));
        self.note =
            note.transpose().map_err(|error| format!("cannot open {}: {error}", path.display()))?;
        Ok(())
    }

    /// Calls InitChain. Returns the application's hash, and the validators that it wants, if any.
    pub fn start_chain(
        &mut self,
        start: &ChainStart<'_>,
    ) -> Result<(Vec<u8>, Vec<Validator>), AppError> {
        self.started_chain = true;
        let reply = call!(self.consensus, InitChain(convert::init_chain(start)));
        if reply.consensus_params.as_ref().is_some_and(params::enable_vote_extensions) {
            return Err("it needs vote extensions, which Duet does not offer: votes must be alike \
                        for their signatures to aggregate. Set its vote_extensions_enable_height to 0"
                .into());
        }
        self.initial_params = reply.consensus_params;
        let validators = reply.validators.into_iter().map(convert::validator);
        Ok((reply.app_hash.into(), validators.collect::<Result<_, _>>()?))
    }
}

impl Application for Abci {
    fn position(&mut self) -> Result<Position, AppError> {
        let AppInfo { height, app_hash, .. } = self.clients.info()?;
        if let Some(given) = self.note.as_ref().and_then(Note::height).filter(|it| *it > height) {
            return Err(format!(
                "it was given height {given} and has not committed it, so its state may hold a part of \
                 that block; restart the application, then start the node"
            )
            .into());
        }
        Ok(if height == 0 { Position::Empty } else { Position::After { height, app_hash } })
    }

    fn init_chain(&mut self, start: &ChainStart<'_>) -> Result<Vec<u8>, AppError> {
        let (app_hash, wanted) = self.start_chain(start)?;
        let same = wanted.len() == start.validators.len()
            && start.validators.iter().all(|validator| wanted.contains(validator));
        if !wanted.is_empty() && !same {
            return Err("it returned validators other than those of genesis.json; a validator needs \
                        a BLS key and an address, so list the same ones, with the same powers, there. \
                        `duet import --abci` asks the application for them"
                .into());
        }
        Ok(app_hash)
    }

    fn execute(&mut self, block: &Block<'_>) -> Result<Outcome, AppError> {
        if let Some(note) = &self.note {
            note.write(block.height).map_err(|error| format!("cannot note the height: {error}"))?;
        }
        let mut reply = call!(self.consensus, FinalizeBlock(convert::finalize_block(block)));
        let updates = [self.initial_params.take(), reply.consensus_param_updates.take()];
        self.param_updates = updates.into_iter().flatten().collect();
        // To stop here would stop every node, at every start.
        if self.param_updates.iter().any(params::enable_vote_extensions)
            && !std::mem::replace(&mut self.warned_of_extensions, true)
        {
            tracing::warn!(
                "the application has set vote_extensions_enable_height, which is ignored: \
                 Duet does not offer vote extensions"
            );
        }
        self.executed = block.height;
        Ok(convert::outcome(reply, block.txs.len()))
    }

    fn update_params(&mut self, params: &mut AppParams) {
        self.param_updates.drain(..).for_each(|update| params::apply(update, params));
    }

    fn commit(&mut self) -> Result<Saved, AppError> {
        let _no_checks = self.clients.mempool();
        let reply = call!(self.consensus, Commit(RequestCommit {}));
        let retain_height = Some(unsigned(reply.retain_height)).filter(|height| *height > 0);
        Ok(Saved { height: self.executed, retain_height })
    }

    fn prepare_proposal(
        &mut self,
        proposal: &Proposal<'_>,
        max_bytes: usize,
    ) -> Result<Vec<Vec<u8>>, AppError> {
        let request = convert::prepare_proposal(proposal, max_bytes);
        Ok(call!(self.consensus, PrepareProposal(request)).txs.into_iter().map(Vec::from).collect())
    }

    fn process_proposal(&mut self, proposal: &Proposal<'_>) -> Result<bool, AppError> {
        match call!(self.consensus, ProcessProposal(convert::process_proposal(proposal))).status() {
            ProposalStatus::Accept => Ok(true),
            ProposalStatus::Reject => Ok(false),
            // To stop here would let one proposer stop every node.
            ProposalStatus::Unknown => {
                tracing::warn!(
                    height = proposal.height,
                    "the application neither accepted nor rejected a proposal, which counts as a rejection"
                );
                Ok(false)
            }
        }
    }

    fn snapshot(&mut self) -> Result<Option<Snapshot>, AppError> {
        let (address, height) = (self.clients.address.clone(), self.executed);
        Ok(Some(Box::new(move |out| snapshots::copy(&address, height, out))))
    }

    fn snapshot_interval(&mut self) -> Option<u64> {
        Some(self.snapshot_interval.get(&self.clients.address))
    }

    fn restore(&mut self, _: u64, app_hash: &[u8], input: &mut dyn Read) -> Result<(), AppError> {
        if self.started_chain || self.clients.info()?.height > 0 {
            return Err("ABCI restores a snapshot only into an empty application; stop it, clear \
                        its state, start it, then start the node"
                .into());
        }
        snapshots::restore(&self.clients.address, app_hash, input)
    }

    fn reader(&self) -> Arc<dyn AppReader> {
        self.clients.clone()
    }
}

impl Clients {
    fn mempool(&self) -> MutexGuard<'_, Option<Connection>> {
        let _turn = lock(&self.turnstile);
        lock(&self.mempool)
    }

    fn check(&self, txs: &[&[u8]], kind: CheckTxType) -> Result<Vec<TxResult>, AppError> {
        let ask = |tx: &&[u8]| {
            Call::CheckTx(RequestCheckTx { tx: Bytes::copy_from_slice(tx), r#type: kind.into() })
        };
        let mut results = Vec::with_capacity(txs.len());
        for txs in txs.chunks(CHECKS_IN_FLIGHT) {
            self.using(&mut self.mempool(), |mempool| {
                for reply in mempool.call_all(txs.iter().map(ask))? {
                    let Reply::CheckTx(reply) = reply else {
                        return Err(mempool.protocol_error("it gave a wrong reply to CheckTx"));
                    };
                    results.push(convert::checked(reply));
                }
                Ok(())
            })?;
        }
        Ok(results)
    }

    fn using<T>(
        &self,
        slot: &mut Option<Connection>,
        work: impl FnOnce(&mut Connection) -> Result<T, AppError>,
    ) -> Result<T, AppError> {
        let mut connection = match slot.take() {
            Some(connection) => connection,
            None => Connection::open(&self.address, Some(CLIENT_TIMEOUT))
                .map_err(|error| unreachable(&self.address, &error))?,
        };
        let outcome = work(&mut connection)?;
        *slot = Some(connection);
        Ok(outcome)
    }
}

impl AppReader for Clients {
    fn info(&self) -> Result<AppInfo, AppError> {
        // The protocol versions are those of CometBFT 0.38.
        let request = RequestInfo {
            version: super::comet::VERSION.into(),
            block_version: 11,
            p2p_version: 8,
            abci_version: "2.0.0".into(),
        };
        let reply =
            self.using(&mut lock(&self.queries), |queries| Ok(call!(queries, Info(request))))?;
        Ok(AppInfo {
            name: reply.data,
            version: reply.version,
            app_version: reply.app_version,
            height: (reply.last_block_height.try_into())
                .map_err(|_| format!("it gave its height as {}", reply.last_block_height))?,
            app_hash: reply.last_block_app_hash.into(),
        })
    }

    fn query(&self, query: &Query) -> Result<Answer, AppError> {
        let Query { path, data, height, prove } = query.clone();
        let request = RequestQuery { data: data.into(), path, height: signed(height), prove };
        self.using(&mut lock(&self.queries), |queries| {
            Ok(convert::answer(call!(queries, Query(request))))
        })
    }

    fn check_txs(&self, txs: &[&[u8]]) -> Result<Vec<TxResult>, AppError> {
        self.check(txs, CheckTxType::New)
    }

    fn rechecks(&self) -> bool {
        true
    }

    fn recheck_txs(&self, txs: &[&[u8]]) -> Result<Vec<TxResult>, AppError> {
        self.check(txs, CheckTxType::Recheck)
    }
}
