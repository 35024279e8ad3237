//! The `diagnosis` method.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use super::{Node, Outcome, Service};
use crate::node::rpc::diagnosis::{
    DIAGNOSIS_VERSION, Diagnosis, LinkState, Pace, ProblemState, ValidatorHealth,
};
use crate::node::rpc::membership::Status;
use crate::topology::Member;

pub async fn serve(service: &Service) -> Outcome {
    let (node, pace) = (Arc::clone(&service.node), service.pace.read(Instant::now()));
    service.light.run(move || diagnosis(&node, pace)).await?
}

fn diagnosis(node: &Node, pace: Pace) -> Outcome {
    let (handle, snapshot, health) = (&node.handle, node.handle.snapshot(), node.handle.health());
    let peers: HashMap<_, _> = snapshot.peers.iter().map(|peer| (peer.id, peer)).collect();
    let unlinked: HashSet<_> = handle.parts().network.missing_links().into_iter().collect();
    let (view, hears_votes) =
        (health.plan.view(), snapshot.index.is_some() && !snapshot.catching_up);
    let validators = view.iter().map(|(index, Member { entry, .. })| {
        let (peer, missing) = (peers.get(&entry.id), health.missing.contains(index));
        ValidatorHealth {
            index,
            id: entry.id,
            name: health.names.at(index),
            power: entry.power,
            status: if view.is_active(index) { Status::Active } else { Status::Suspended },
            missing: (hears_votes || missing).then_some(missing),
            link: match peer {
                _ if entry.id == handle.id() => LinkState::Own,
                Some(_) => LinkState::Up,
                None if unlinked.contains(&entry.id) => LinkState::Down,
                None => LinkState::None,
            },
            rtt_ms: peer.and_then(|peer| peer.rtt).map(|rtt| rtt.as_micros() as f64 / 1000.0),
            height: peer.map(|peer| peer.committed),
        }
    });
    let problems = health.findings().into_iter();
    node.encode(&Diagnosis {
        version: DIAGNOSIS_VERSION,
        chain_id: handle.genesis().chain_id.clone(),
        id: handle.id(),
        ready: health.unreadiness(&snapshot).is_none(),
        problems: problems
            .map(|it| ProblemState { kind: it.kind.label().into(), message: it.message })
            .collect(),
        height: snapshot.committed,
        executed_height: snapshot.executed,
        round: snapshot.round,
        view: view.id,
        mempool_txs: snapshot.mempool_txs,
        pace,
        validators: validators.collect(),
    })
}
