//! Dials the peers that should be linked and are not.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use futures_lite::FutureExt;

use super::pace::sleep_until;
use super::{CloseReason, Network, Unreached, Work, lock};
use crate::chain::NodeId;
use crate::node::queue::Receiver;
use crate::node::shard;
use crate::text::visible;

/// By default the system's resolver gives each of up to three servers two tries of 5 s.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(30);

/// One try at opening all the connections of a link. It is over when the last of them ends.
pub struct Attempt {
    network: Arc<Network>,
    pub peer: NodeId,
    pub session: u64,
    address: String,
    failure: OnceLock<String>,
}

pub async fn run(network: Arc<Network>, dialler_woken: Receiver<()>) {
    loop {
        let now = Instant::now();
        let (due, next) = lock(&network.table).take_due(now);
        for (peer, address) in due {
            let attempt = Arc::new(Attempt {
                network: Arc::clone(&network),
                peer,
                session: fastrand::u64(..),
                address,
                failure: OnceLock::new(),
            });
            shard::detach(attempt.start());
        }
        let next = next.unwrap_or(now + Duration::from_secs(3600));
        sleep_until(next).or(async { dialler_woken.recv().await.unwrap_or_default() }).await;
    }
}

impl Attempt {
    /// The lookup comes first, so that a slow one takes none of the handshake's time.
    async fn start(self: Arc<Self>) {
        let too_slow = async {
            sleep_until(Instant::now() + LOOKUP_TIMEOUT).await;
            Err(anyhow!("the name was not looked up within {LOOKUP_TIMEOUT:?}"))
        };
        let address = match self.resolve().or(too_slow).await {
            Ok(address) => address,
            Err(error) => return self.fail(&error),
        };
        for slot in 0..=self.network.params.broadcast.flows {
            self.network.assign(Work::Dial { attempt: Arc::clone(&self), address, slot }).await;
        }
    }

    /// A name is looked up at each try, and successive tries take different answers.
    async fn resolve(&self) -> anyhow::Result<SocketAddr> {
        if let Ok(address) = self.address.parse() {
            return Ok(address);
        }
        let mut found = self.network.resolver.resolve(&self.address).await?;
        found.sort();
        let pick = self.session as usize % found.len().max(1);
        found.get(pick).copied().context("the name has no address")
    }

    /// Also closes whatever part of the link has come up.
    pub fn fail(&self, error: &anyhow::Error) {
        self.failure.get_or_init(|| format!("{error:#}"));
        let mut table = lock(&self.network.table);
        let link = table.link_to(&self.peer).filter(|link| link.session == self.session).cloned();
        if let Some(link) = link {
            self.network.close_in(&mut table, &link, CloseReason::Incomplete);
        }
    }

    pub fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let Self { network, peer, address, failure, .. } = &*self;
        let lasting = lock(&network.table).dial_ended(peer, self.has_failed(), Instant::now());
        if let Some(reason) = failure.get() {
            let name = network.name_of(peer);
            network.note_failure(
                Unreached { id: *peer, address: address.clone(), reason: visible(reason) },
                lasting,
            );
            if lasting {
                tracing::warn!(name, %peer, address, reason, "cannot reach a peer");
            } else {
                tracing::debug!(name, %peer, address, reason, "dial failed");
            }
        }
        network.wake_dialler();
    }
}
