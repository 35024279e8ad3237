//! The receiving end: from the link, through the application's check, to the replica.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_lite::{FutureExt, future};

use super::fair_queue::FairQueue;
use crate::app::AppError;
use crate::chain::Batch;
use crate::node::Handle;
use crate::node::checker::{Checker, passed};
use crate::node::inbox::Input;
use crate::node::link::{CloseReason, Credit, LinkEvent};
use crate::node::queue::{Receiver, Sender};
use crate::protocol::{Event, LinkId, Message, Offence};

const MAX_EXECUTION_WAIT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub enum Arrival {
    /// The credit bounds what is on its way here. It returns before the check, so that a slow
    /// application does not hold up the blocks that come over the same connection.
    Batch(Arc<Batch>, Credit),
    LinkDown(LinkId),
}

/// Sends what a link reports to the consensus shard, except batches that are handed over, whoever
/// sent them. A batch with a deadline is one that this node invited from a validator, and the
/// replica drops any other.
pub fn route(event: LinkEvent, inbox: &Sender<Input>, arrivals: &Sender<Arrival>) {
    if let LinkEvent::Down(link) = event {
        drop(arrivals.try_send(Arrival::LinkDown(link)));
    }
    match event {
        LinkEvent::Received(Message::Forward { deadline: None, batch }, credit) => {
            drop(arrivals.try_send(Arrival::Batch(batch, credit)));
        }
        event => drop(inbox.try_send(Input::Link(event))),
    }
}

/// Runs for as long as the node does. It returns only if it cannot start its thread.
pub async fn receive(handle: Handle, arrivals: Receiver<Arrival>) -> Result<()> {
    // A thread of its own, so that peers cannot take those that check for clients.
    let checker = Checker::start("duet-peer-check", 1, handle.clone())
        .context("cannot start the thread that checks peers' transactions")?;
    // Peers may fill half of the mempool, so there is no use in holding more.
    let mut queue = FairQueue::new(handle.config().mempool.max_bytes / 2);
    loop {
        let Some((link, batches)) = queue.next_turn() else {
            enqueue_next(&arrivals, &mut queue).await;
            continue;
        };
        let keep_enqueuing = async {
            loop {
                enqueue_next(&arrivals, &mut queue).await;
                glommio::yield_if_needed().await;
            }
        };
        if let Err(error) = admit(&handle, &checker, link, batches).or(keep_enqueuing).await {
            tracing::debug!(%error, "dropped a peer's transactions, which it will send again");
        }
        glommio::yield_if_needed().await;
    }
}

async fn enqueue_next(arrivals: &Receiver<Arrival>, queue: &mut FairQueue) {
    match arrivals.recv().await {
        Some(Arrival::Batch(batch, credit)) => queue.push(credit.link(), batch),
        Some(Arrival::LinkDown(link)) => queue.forget(link),
        None => future::pending().await,
    }
}

/// The sender has seen its last batch commit. Its next may pass only on the state after that.
async fn await_execution(handle: &Handle) {
    let (committed, since) = (handle.snapshot().committed, Instant::now());
    while handle.storage().status().executed < committed && since.elapsed() < MAX_EXECUTION_WAIT {
        glommio::timer::sleep(POLL_INTERVAL).await;
    }
}

async fn admit(
    handle: &Handle,
    checker: &Checker,
    link: LinkId,
    mut batches: Vec<Arc<Batch>>,
) -> Result<(), AppError> {
    // The application never sees a transaction that the chain cannot take.
    let limit = handle.limits().max_tx_bytes;
    if handle.storage().membership().latest_view().params.is_some() {
        // The sender may rightly go by the limit of another height.
        batches.retain(|batch| batch.largest_tx_bytes() <= limit);
    } else if batches.iter().any(|batch| batch.largest_tx_bytes() > limit) {
        let network = &handle.parts().network;
        if let Some(sender) = network.links().iter().find(|other| other.id == link) {
            network.close(sender, CloseReason::Offence(Offence::BadBatch));
        }
        return Ok(());
    }
    if handle.genesis().imported.is_some() {
        await_execution(handle).await;
    }
    let verdicts = checker.check_together(batches.clone()).await?;
    let refused = verdicts.iter().filter(|verdict| verdict.code != 0).count();
    handle.parts().metrics.refused_peer_txs.inc_by(refused as u64);
    let (mut rest, mut admitted) = (&verdicts[..], Vec::new());
    for batch in &batches {
        let own;
        (own, rest) = rest.split_at(batch.tx_count() as usize);
        admitted
            .extend(passed(batch, own, handle.storage().limits()).into_iter().map(|(_, it)| it));
    }
    let bytes = admitted.iter().map(|batch| batch.tx_bytes()).sum();
    let delivered = handle.call(bytes, move |replica, now| {
        for batch in admitted {
            let message = Message::Forward { deadline: None, batch };
            replica.handle(now, Event::Received { link, message });
        }
    });
    Ok(delivered.await?)
}
