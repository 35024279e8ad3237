//! Start-up: from whatever is on disk to running threads.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::{Backend, BackendConfig};
use crate::app::Application;
use crate::chain::{Genesis, Height, Verifier};
use crate::node::execution::{
    App, CatchUp, DerivePlan, Executor, ahead_of_log, end_segment, handshake,
    recover_duplicate_window,
};
use crate::node::pending::Pending;
use crate::node::snapshots::{Shelf, Snapshotter};
use crate::node::storage::{Reader, Shared, Sink, State, StorageError, TxIndex};
use crate::protocol::Recovered;
use crate::store::{Bodies, BodyLog, CommitLog, Root, VoteLog};
use crate::topology::Plan;

/// Repairs what a crash left, brings `app` up to the last commit, and starts the threads. They
/// inherit the caller's CPU affinity. The caller holds the home's lock.
pub fn open(
    root: &Root,
    config: &BackendConfig,
    genesis: Arc<Genesis>,
    verifier: Arc<dyn Verifier>,
    app: Box<dyn Application>,
    sink: &Sink,
) -> Result<(Backend, Recovered), StorageError> {
    let (params, mut app) = (genesis.params, App(app));
    let (app_height, app_hash) = handshake(&mut app, &genesis)?;
    let (first, checkpoint) =
        (genesis.first_height(), State::at_genesis(&genesis, app_hash.clone()).encode()?);
    if !CommitLog::exists(root) {
        if let Some(height) = app_height.filter(|height| *height >= first) {
            return Err(ahead_of_log(height, first.minus(1)));
        }
        CommitLog::create(root, first, &checkpoint)?;
    }
    let app_hash = &app_hash;
    CatchUp { root, genesis: &genesis, verifier: &*verifier, app: &mut app, app_height, app_hash }
        .run()?;
    let (mut commits, segment) = CommitLog::open(root, &checkpoint)?;
    let state = State::after(&segment, &params.consensus, &*verifier)?;
    let (last, segment_bytes) =
        (state.height(), config.retention.segment_bytes(config.segment_bytes));
    let (votes, records) = VoteLog::open(root, last)?;
    if votes.forgotten_to() > last {
        tracing::warn!(
            height = votes.forgotten_to().0,
            "the vote log has dropped this node's votes up to this height, so it signs nothing \
             until it has fetched the chain that far"
        );
    }
    let (body_log, stored) = BodyLog::open(root, last, segment_bytes)?;
    let (bodies, segments) = (Bodies::new(root), commits.commits().catalog().clone());
    let index = config
        .index_txs
        .then(|| TxIndex::open(root.dir.join("tx-index"), segments, last, config.index_events));
    let index = index.transpose()?;
    let (mut ids, duplicates) = recover_duplicate_window(root, &genesis, &segment)?;
    // A crash can fall between a block that changes the view or the parameters, and the end of its
    // segment.
    let before = State::decode(&segment.checkpoint.1)?;
    if before.membership.latest_view() != state.membership.latest_view()
        || before.params != state.params
    {
        end_segment(&mut commits, &mut ids, &state)?;
    }
    let readable = commits.commits().clone();
    let reader = Reader::new(params.consensus, readable, bodies.clone(), index.clone(), &state)?;
    let blocks = (stored.iter())
        .map(|block| {
            Ok((
                Arc::clone(&block.header),
                Arc::new(bodies.body(block, &params.consensus.widest())?),
            ))
        })
        .collect::<Result<_, StorageError>>()?;
    let recovered = Recovered {
        last: state.last.clone(),
        earliest: reader.status().earliest,
        app_hashes: state.app_hashes.clone(),
        plans: plans(&state, &config.derive_plan),
        membership: Some(reader.membership()),
        records,
        forgotten_to: votes.forgotten_to(),
        blocks,
    };
    let (planner, unplanned) = crossbeam::channel::unbounded();
    let (captures, captured) = crossbeam::channel::unbounded();
    let shelf = Shelf::open(&config.dir, config.snapshots.as_ref().map_or(Height(0), |_| last))?;
    shelf.drop_corrected(&reader)?;
    let shared = Shared { params, sink: Arc::clone(sink), reader, counters: Arc::default() };
    let executor = Executor {
        pending: Pending::new(app.0.reader(), shared.clone()).map(Arc::new),
        shared,
        genesis,
        id: config.id,
        app,
        state,
        duplicates,
        verifier,
        commits,
        ids,
        retention: config.retention,
        segment_bytes,
        halt_height: config.halt_height,
        body_segments: body_log.catalog(),
        index: None,
        planner,
        snapshots: Snapshotter::new(config.snapshots.clone(), shelf, captures),
        stored: stored.into_iter().map(|block| (block.header.id(), block)).collect(),
        decided: VecDeque::new(),
    };
    Ok((
        Backend::start(
            executor,
            body_log,
            votes,
            index,
            (unplanned, Arc::clone(&config.derive_plan)),
            captured,
        )?,
        recovered,
    ))
}

fn plans(state: &State, derive: &DerivePlan) -> BTreeMap<Height, Arc<Plan>> {
    let views = state.membership.views_from(state.height());
    views.map(|(from, view)| (from, Arc::new(derive(view.clone())))).collect()
}
