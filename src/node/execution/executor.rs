//! Executes decided blocks and writes the commit log.
//!
//! A block executes, then its certificate and results become durable in one frame, then the
//! application commits, and only then does anybody hear of it. So the application is never ahead
//! of the log, and a height costs one sync at most.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, SystemTime};

use super::application::App;
use super::block::Machines;
use super::duplicates::DuplicateWindow;
use super::planner::Unplanned;
use super::strict::Strict;
use crate::app::Saved;
use crate::chain::{BlockId, Body, Certificate, Genesis, Header, Height, NodeId, Verifier};
use crate::node::pending::Pending;
use crate::node::snapshots::{NodeState, Snapshotter};
use crate::node::storage::{
    ExecutedBlock, Inbox, Output, Queue, Retention, Shared, State, StorageError, groups, post,
};
use crate::protocol::{BodyAction, Event, Executed};
use crate::store::{Catalog, Commit, CommitLog, IdLog, Stored};
use crate::topology::View;

/// No block joins a group that has been executing for this long.
const MAX_GROUP_TIME: Duration = Duration::from_millis(20);

pub struct Decided {
    pub header: Arc<Header>,
    pub certificate: Arc<Certificate>,
    pub body: Arc<Body>,
    pub at: SystemTime,
}

pub enum Task {
    /// This block is durable in the body log.
    Stored(Stored),
    Decided(Decided),
    /// A `Build` or an `Assemble` in strict mode.
    Strict(BodyAction),
}

pub struct Executor {
    pub shared: Shared,
    pub genesis: Arc<Genesis>,
    pub id: NodeId,
    pub app: App,
    pub pending: Option<Arc<Pending>>,
    pub state: State,
    pub duplicates: DuplicateWindow,
    pub verifier: Arc<dyn Verifier>,
    pub commits: CommitLog,
    pub ids: IdLog,
    pub retention: Retention,
    pub segment_bytes: u64,
    /// No block above it executes.
    pub halt_height: Option<Height>,
    pub body_segments: Catalog,
    pub index: Option<Queue<Arc<ExecutedBlock>>>,
    pub planner: Queue<Unplanned>,
    pub snapshots: Snapshotter,
    /// The durable blocks above the last commit.
    pub stored: HashMap<BlockId, Stored>,
    /// Blocks that wait for their bodies to be durable, or for those before them.
    pub decided: VecDeque<Decided>,
}

impl Executor {
    /// Gives the application back.
    pub fn run(mut self, inbox: &Inbox<Task>) -> Result<App, StorageError> {
        for tasks in groups(inbox) {
            for task in tasks {
                match task {
                    Task::Stored(block) => drop(self.stored.insert(block.header.id(), block)),
                    Task::Decided(decided) => self.decided.push_back(decided),
                    Task::Strict(action) => {
                        while self.execute_group()? {}
                        self.strict().carry_out(action)?;
                    }
                }
            }
            while self.execute_group()? {}
        }
        self.app.0.close().map_err(|error| StorageError::app("save its state", &error))?;
        Ok(self.app)
    }

    fn strict(&mut self) -> Strict<'_> {
        let Self { shared, genesis, id, app, state, duplicates, verifier, .. } = self;
        Strict { shared, genesis, id: *id, app, state, duplicates, verifier: &**verifier }
    }

    /// Executes the blocks that are ready, under one sync. Returns whether there were any.
    fn execute_group(&mut self) -> Result<bool, StorageError> {
        let (started, mut group, mut view) = (Instant::now(), Vec::new(), None);
        let (mut new_rules, mut snapshot_due) = (false, false);
        while self.halt_height.is_none_or(|last| self.state.height() < last)
            && let Some(stored) =
                self.decided.front().and_then(|next| self.stored.remove(&next.header.id()))
            && let Some(decided) = self.decided.pop_front()
        {
            let block;
            (block, view) = self.execute(decided, stored)?;
            new_rules = view.is_some() || block.results.params.is_some();
            snapshot_due = self.snapshots.is_due(&block.header, &mut *self.app.0);
            group.push(block);
            if new_rules
                || snapshot_due
                || self.segment_is_full()
                || !self.app.0.commits_in_groups()
                || started.elapsed() >= MAX_GROUP_TIME
            {
                break;
            }
        }
        if group.is_empty() {
            return Ok(false);
        }
        self.commits.sync()?;
        self.shared.counters.log_syncs.fetch_add(1, Ordering::Relaxed);
        for block in &group {
            let ids = block.results.remembered(&block.body, self.genesis.retries_failures());
            self.ids.append(block.header.height, &ids)?;
        }
        let (last, ends_segment) = (self.state.height(), new_rules || self.segment_is_full());
        let saved = match &self.pending {
            Some(pending) => pending.commit(&group, || self.app.commit(last))?,
            None => self.app.commit(last)?,
        };
        self.stored.retain(|_, block| block.header.height > last);
        self.announce(group, view)?;
        if ends_segment {
            end_segment(&mut self.commits, &mut self.ids, &self.state)?;
        }
        self.snapshots.on_commit(saved);
        if let Some(block) = self.state.last.as_ref().filter(|_| snapshot_due) {
            let node =
                || Ok(NodeState { checkpoint: self.state.encode()?, ids: self.duplicates.ids() });
            self.snapshots.capture(block, &mut *self.app.0, node)?;
        }
        self.prune(saved).map(|()| true)
    }

    fn execute(
        &mut self,
        decided: Decided,
        block: Stored,
    ) -> Result<(ExecutedBlock, Option<View>), StorageError> {
        let Decided { header, certificate, body, at } = decided;
        let Self { genesis, verifier, app, state, duplicates, .. } = self;
        let (started, verifier) = (Instant::now(), &**verifier);
        let results =
            Machines { genesis, verifier, app, state, duplicates }.execute(&header, &body)?;
        let execution = started.elapsed();
        let view = self.state.end_block(&header, &results, &self.shared.params.consensus);
        self.commits.append(&Commit { block, certificate, results: results.encode()? })?;
        let (batches, results) = (results.batches(&body), Arc::new(results));
        let (committed_at, executed_at) = (at, at);
        let block =
            ExecutedBlock { header, body, results, batches, committed_at, executed_at, execution };
        Ok((block, view))
    }

    fn segment_is_full(&self) -> bool {
        self.commits.is_full(self.segment_bytes, self.retention.segment_heights())
    }

    /// `view` is the new view, if the last block of the group made one.
    fn announce(
        &self,
        group: Vec<ExecutedBlock>,
        mut view: Option<View>,
    ) -> Result<(), StorageError> {
        self.shared.reader.publish(&self.state)?;
        for block in group {
            if block.results.params.is_some() {
                self.shared.emit(Event::Limits(self.shared.reader.limits()));
            }
            let (height, app_hash) = (block.header.height, block.results.app_hash.clone());
            let block = Arc::new(ExecutedBlock { executed_at: SystemTime::now(), ..block });
            if let Some(index) = &self.index {
                // An index that lags reads what it missed from the log.
                drop(index.try_send(Some(Arc::clone(&block))));
            }
            (self.shared.sink)(Output::Block(block));
            let view = view.take_if(|_| height == self.state.height());
            let membership = self.shared.reader.membership();
            post(&self.planner, (Executed { height, app_hash, plan: None, membership }, view));
        }
        Ok(())
    }

    fn prune(&mut self, saved: Saved) -> Result<(), StorageError> {
        let segments = self.commits.commits().catalog().clone();
        let before = segments.first();
        let last = self.state.height();
        let wanted = self.retention.earliest(last, saved, &segments, &self.body_segments);
        // No header has confirmed the results of these yet, so they may have to execute again.
        let unconfirmed = last.next().minus(self.shared.params.consensus.execution_lag.into());
        self.commits.prune(wanted.min(unconfirmed))?;
        let earliest = segments.first();
        if earliest != before {
            // The thread of the body log trims it to the published earliest height.
            self.shared.reader.publish(&self.state)?;
            self.shared.emit(Event::Pruned { earliest });
        }
        Ok(())
    }
}

/// The ids are synced first, because retention may take the segment's bodies once it has ended.
pub fn end_segment(
    commits: &mut CommitLog,
    ids: &mut IdLog,
    state: &State,
) -> Result<(), StorageError> {
    ids.sync(state.height())?;
    Ok(commits.roll(&state.encode()?)?)
}
