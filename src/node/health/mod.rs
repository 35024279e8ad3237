//! Tells the operator what is wrong.
//!
//! The protocol makes the diagnosis. Here it gets names and words, goes to the log, and is
//! published for `/ready`, the `diagnosis` route and the metrics, so that all four agree.

mod changes;
mod finding;
mod journal;
mod names;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use finding::{Finding, Kind};
pub use names::Names;
use tracing::{error, info, warn};

use self::finding::Cast;
use self::journal::{Journal, Line};
use super::link::Network;
use super::published::Published;
use crate::chain::Bitmap;
use crate::protocol::{Notice, Problem, Replica, Snapshot, Wait};
use crate::topology::Plan;

const PERIOD: Duration = Duration::from_millis(250);

/// A diagnosis this old shows that the consensus shard, which makes it, is stuck.
const STALE: Duration = Duration::from_secs(5);

/// The latest diagnosis.
pub struct Health {
    made_at: Instant,
    findings: Vec<Finding>,
    /// The view that `names` and `missing` go by.
    pub plan: Arc<Plan>,
    pub names: Arc<Names>,
    /// The validators whose votes do not come.
    pub missing: Bitmap,
}

impl Health {
    /// The most telling first.
    pub fn findings(&self) -> Vec<Finding> {
        let age = self.made_at.elapsed();
        let stuck = (age >= STALE).then(|| Finding::unresponsive(age));
        stuck.into_iter().chain(self.findings.iter().cloned()).collect()
    }

    /// Why a load balancer should send clients elsewhere, if it should.
    pub fn unreadiness(&self, snapshot: &Snapshot) -> Option<String> {
        let hindrance = self.findings().into_iter().find(|finding| finding.hinders_clients);
        let behind =
            || snapshot.catching_up.then(|| "this node is not level with its peers".into());
        hindrance.map(|finding| finding.message).or_else(behind)
    }
}

/// Runs on the consensus shard.
pub struct Watcher {
    published: Published<Health>,
    journal: Journal,
    network: Arc<Network>,
    is_urgent: bool,
}

impl Watcher {
    pub fn new(snapshot: &Snapshot, network: Arc<Network>) -> Self {
        let (plan, names) = (Arc::clone(&snapshot.plan), Arc::new(Names::of(snapshot.plan.view())));
        network.set_names(Arc::clone(&names));
        let (made_at, findings, missing) = (Instant::now(), Vec::new(), Bitmap::default());
        let published = Published::new(Health { made_at, findings, plan, names, missing });
        Self { published, journal: Journal::default(), network, is_urgent: false }
    }

    pub fn published(&self) -> Published<Health> {
        self.published.clone()
    }

    pub fn names(&self) -> Arc<Names> {
        Arc::clone(&self.published.get().names)
    }

    /// A node that syncs can pass through a pause in signing between two looks, and the log must show it.
    pub fn on_notice(&mut self, notice: &Notice) {
        self.is_urgent |=
            matches!(notice, Notice::SigningPaused { .. } | Notice::KeyInUseElsewhere { .. });
    }

    /// Makes a new diagnosis, if one is due or the view has changed.
    pub fn look(&mut self, replica: &Replica, snapshot: &Snapshot) {
        let (last, now, plan) = (self.published.get(), Instant::now(), Arc::clone(&snapshot.plan));
        let mut names = Arc::clone(&last.names);
        if !Arc::ptr_eq(&last.plan, &plan) {
            names = Arc::new(Names::of(plan.view()));
            changes::log(
                (last.plan.view(), &last.names),
                (plan.view(), &names),
                snapshot.committed,
            );
            self.network.set_names(Arc::clone(&names));
        } else if now - last.made_at < PERIOD && !std::mem::take(&mut self.is_urgent) {
            return;
        }
        let (problems, cast) =
            (replica.problems(), Cast { names: &names, validators: plan.validators() });
        let mut findings: Vec<_> = problems.iter().map(|it| Finding::of(it, cast)).collect();
        self.journal.update(&findings, now).into_iter().for_each(log);
        // The links log each of these themselves.
        findings.extend(Finding::unreachable(&self.network.unreached(), &names));
        let missing = missing_voters(&problems);
        self.published.set(Health { made_at: now, findings, plan, names, missing });
    }
}

fn missing_voters(problems: &[Problem]) -> Bitmap {
    let mut all = Bitmap::default();
    for problem in problems {
        if let Problem::Absent(missing)
        | Problem::Stalled { wait: Wait::Votes { missing, .. }, .. } = problem
        {
            all.merge(missing);
        }
    }
    all
}

fn log(line: Line) {
    match line {
        Line::Over(kind) => info!(problem = kind.label(), "a problem is over"),
        Line::Found(Finding { kind, message, .. }) => match kind {
            Kind::BeforeGenesis | Kind::Behind => info!(problem = kind.label(), "{message}"),
            Kind::TooFarBehind | Kind::KeyInUse => error!(problem = kind.label(), "{message}"),
            _ => warn!(problem = kind.label(), "{message}"),
        },
    }
}
