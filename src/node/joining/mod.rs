//! Joining from a snapshot, while neither the replica nor the logs are open: fetching it, then
//! restoring it. A crash at any point leaves files from which the next start goes on.

mod fetch;
#[cfg(test)]
mod formats_tests;
mod progress;
mod restore;
mod staging;

use std::net::TcpListener;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Result, bail};

use self::staging::Staging;
use super::Config;
use super::storage::{Reader, State};
use crate::app::Application;
use crate::chain::{Bls, Genesis, Signer};
use crate::protocol::state_sync::{Ending, Trust};
use crate::store::{CommitLog, Root};

/// How the consensus shard ends after [`crate::protocol::Action::Stranded`].
#[derive(Debug, thiserror::Error)]
#[error("the peers have dropped the blocks that this node needs")]
pub struct Stranded;

pub struct Joining<'a> {
    pub root: Root,
    pub config: &'a Config,
    pub genesis: &'a Arc<Genesis>,
    pub signer: &'a Arc<dyn Signer>,
    pub peer_listener: &'a TcpListener,
    pub rpc_listener: &'a TcpListener,
    /// Once this holds, the work ends soon, with an error.
    pub is_stopping: &'a dyn Fn() -> bool,
}

impl Joining<'_> {
    /// Finishes a restore that was cut short. Then it joins, if the config trusts a block that is ahead.
    pub fn at_start(&self, app: &mut dyn Application) -> Result<()> {
        self.restore(app)?;
        let Some(trust) = self.config.state_sync.trust else { return Ok(()) };
        let own = self.own_state()?;
        // A snapshot may be of a height below the trusted one, which must not start it all again.
        let is_done = own.last.is_some() && self.staging().has_joined_by(trust);
        if own.height() >= trust.height || is_done {
            Ok(())
        } else {
            self.join(&own, Some(trust), app)
        }
    }

    /// Joins by the node's own last view.
    pub fn after_stranding(&self, app: &mut dyn Application) -> Result<()> {
        tracing::warn!("{Stranded}; it stops following the chain, and fetches a snapshot");
        self.join(&self.own_state()?, None, app)
    }

    /// Fails if the node's own chain has another block in the place of the trusted one.
    pub fn check_trust(&self, chain: &Reader) -> Result<()> {
        if let Some(trust) = self.config.state_sync.trust
            && let Some((header, _)) = chain.commit(trust.height)?
        {
            trust.check(&header)?;
        }
        Ok(())
    }

    fn join(&self, own: &State, trust: Option<Trust>, app: &mut dyn Application) -> Result<()> {
        match self.fetch(own, trust)? {
            Ending::Fetched(_) => self.restore(app),
            Ending::GaveUp => {
                tracing::warn!(
                    height = own.height().0,
                    "no snapshot came; going on from its own state"
                );
                Ok(())
            }
            Ending::Expired { time_ms } => {
                let now = UNIX_EPOCH.elapsed().unwrap_or_default();
                bail!(
                    "the trusted block is {} s old, and state_sync.trust_period_s is {}; trust a \
                     newer block",
                    now.saturating_sub(Duration::from_millis(time_ms)).as_secs(),
                    self.config.state_sync.trust_period_s
                )
            }
        }
    }

    fn staging(&self) -> Staging {
        Staging::new(&self.root.dir)
    }

    /// At the end of the commit log. That of a new node lacks the application's hash.
    fn own_state(&self) -> Result<State> {
        let at_genesis = State::at_genesis(self.genesis, Vec::new());
        if !CommitLog::exists(&self.root) {
            return Ok(at_genesis);
        }
        let (_, segment) = CommitLog::open(&self.root, &at_genesis.encode()?)?;
        Ok(State::after(&segment, &self.genesis.params.consensus, &Bls::default())?)
    }
}
