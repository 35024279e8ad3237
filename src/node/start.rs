//! Puts a node together: the backend first, then the replica, then a thread for each shard.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};
use crossbeam::channel;
use futures_lite::FutureExt;
use futures_lite::future::BoxedLocal;
use glommio::{Latency, Shares};
use rustix::process::{Resource, getrlimit};

use super::backend::{self, Backend, BackendConfig};
use super::driver::{self, Clock, Driver};
use super::ending::Ending;
use super::execution::derive_with;
use super::handle::{Handle, Parts};
use super::health::Watcher;
use super::inbox::{Inbox, Input};
use super::joining::Joining;
use super::layout::{self, Placement, Role};
use super::link::{self, Network};
use super::metrics::Metrics;
use super::published::Published;
use super::queue::{self, Reply, Sender};
use super::storage::{ExecutedBlock, Output, Retention, Sink, StorageError};
use super::tcp;
use super::{Config, Home, HomeLock, descriptors, handover, logs, rpc, shard};
use crate::app::Application;
use crate::chain::{Batch, Bls, Genesis, Height, Signer, Verifier};
use crate::protocol::{DropReason, Event, Limits, Recovered, Replica, Setup};
use crate::store::{OsDisk, Root};

/// Signature checks that may wait. The replica pauses while the queue is full.
const JOB_CAPACITY: usize = 1024;

/// Executed blocks that may wait for RPC to announce them.
const ANNOUNCEMENT_CAPACITY: usize = 256;

/// Batches that may be handed over between two blocks, and still be followed.
const HANDED_OVER_CAPACITY: usize = 65_536;

/// Dropped transactions that may wait for RPC to tell their clients.
const DROPPED_CAPACITY: usize = 16_384;

/// RPC's share of a thread that it is folded into, beside the others' 1000.
const RPC_SHARES: usize = 300;

/// Makes a role's main future, on the thread that will run it.
type Main = Box<dyn FnOnce() -> BoxedLocal<Result<()>> + Send>;

fn main_of<F: Future<Output = Result<()>> + 'static>(
    main: impl FnOnce() -> F + Send + 'static,
) -> Main {
    Box::new(|| main().boxed_local())
}

/// Ends a node. The first outcome that it is given is the node's.
#[derive(Clone)]
pub struct Stopper(channel::Sender<Result<()>>);

impl Stopper {
    pub fn new() -> (Self, channel::Receiver<Result<()>>) {
        let (stop, outcome) = channel::bounded(1);
        (Self(stop), outcome)
    }

    pub fn stop(&self, outcome: Result<()>) {
        drop(self.0.try_send(outcome));
    }
}

/// A home that this process holds, with everything checked that can be before storage is opened.
pub struct Prepared {
    home: Home,
    config: Config,
    genesis: Arc<Genesis>,
    signer: Arc<dyn Signer>,
    placements: Vec<Placement>,
    peer_listener: std::net::TcpListener,
    rpc_listener: std::net::TcpListener,
    _lock: HomeLock,
}

/// A running node.
pub struct Running {
    handle: Handle,
    stopper: Stopper,
    outcome: channel::Receiver<Result<()>>,
    network: Arc<Network>,
    /// Each thread runs until its reply is dropped.
    shards: Vec<(Reply<()>, JoinHandle<()>)>,
    backend: Backend,
}

impl Prepared {
    pub fn new(home: Home, mut config: Config) -> Result<Self> {
        let lock = home.lock()?;
        let (genesis, keys) = (home.read_genesis()?, home.read_keys()?);
        Home::doubt_about(&genesis).inspect(|doubt| tracing::warn!("{doubt}"));
        let id = keys.id();
        let index = genesis.validators.iter().position(|entry| entry.id == id);
        if let Some(entry) = index.map(|index| &genesis.validators[index]) {
            anyhow::ensure!(
                entry.vote_key == keys.vote_key() || home.has_replaced_keys()?,
                "the genesis gives this node another vote_key than the one in {}; restore the \
                 keys that its entry was made with",
                home.key_path().display()
            );
        }
        // An application would create it too, but without making its name durable.
        Home::create_dir(&home.data_dir())?;
        shard::prepare_host()?;
        reserve_descriptors(&mut config, &genesis);
        let cpus = layout::choose(config.shards.cpus.as_ref(), index.unwrap_or(id.0[0].into()))?;
        Ok(Self {
            peer_listener: link::listen(config.p2p.listen, "p2p.listen")?,
            rpc_listener: link::listen(config.rpc.listen, "rpc.listen")?,
            placements: layout::placements(&cpus),
            genesis: Arc::new(genesis),
            signer: Arc::new(keys),
            home,
            config,
            _lock: lock,
        })
    }

    pub fn home(&self) -> &Home {
        &self.home
    }

    pub fn genesis(&self) -> &Genesis {
        &self.genesis
    }

    fn backend_config(&self) -> BackendConfig {
        let (storage, bound) = (&self.config.storage, |limit| (limit > 0).then_some(limit));
        BackendConfig {
            dir: self.home.data_dir(),
            retention: Retention {
                bytes: bound(storage.retain_bytes),
                heights: bound(storage.retain_blocks),
            },
            segment_bytes: storage.segment_bytes,
            snapshots: self.config.snapshot_policy(self.genesis.params.consensus.max_block_bytes),
            index_txs: storage.tx_index,
            index_events: storage.event_index,
            id: self.signer.id(),
            derive_plan: derive_with(self.genesis.params.topology, self.config.not_proposing()),
            halt_height: bound(self.config.halt_height).map(Height),
        }
    }

    fn root(&self) -> Root {
        Root { disk: Arc::new(OsDisk), dir: self.home.data_dir(), genesis: self.genesis.id() }
    }

    pub(super) fn joining<'a>(&'a self, is_stopping: &'a dyn Fn() -> bool) -> Joining<'a> {
        let Self { config, genesis, signer, peer_listener, rpc_listener, .. } = self;
        Joining {
            root: self.root(),
            config,
            genesis,
            signer,
            peer_listener,
            rpc_listener,
            is_stopping,
        }
    }

    /// Starts from a snapshot, if the config asks for that or one has been fetched.
    pub fn join(&self, app: &mut dyn Application) -> Result<()> {
        self.joining(&|| false).at_start(app)
    }

    fn open_backend(&self, app: Box<dyn Application>, sink: &Sink) -> Result<(Backend, Recovered)> {
        let (config, genesis) = (self.backend_config(), Arc::clone(&self.genesis));
        let opened =
            backend::open(&self.root(), &config, genesis, Arc::new(Bls::default()), app, sink)?;
        self.joining(&|| false).check_trust(&opened.0.reader())?;
        Ok(opened)
    }

    fn setup(&self, verifier: Arc<dyn Verifier>) -> Result<Setup> {
        let sync = &self.config.state_sync;
        Ok(Setup {
            genesis: Arc::clone(&self.genesis),
            signer: Arc::clone(&self.signer),
            verifier,
            limits: Limits {
                mempool_bytes: self.config.mempool.max_bytes,
                serve_bytes_per_s: self.config.p2p.serve_bytes_per_s,
                snapshot_bytes_per_s: sync.serve_bytes_per_s,
                trust_period_s: if sync.automatic { sync.trust_period_s } else { 0 },
                trust: sync.trust,
            },
            seed: getrandom::u64().context("the system gave no random bytes")?,
        })
    }

    /// Recovers the node's state, and returns once it is running.
    pub(super) fn start(&mut self, app: Box<dyn Application>) -> Result<Running> {
        let ((stopper, outcome), metrics) = (Stopper::new(), Arc::new(Metrics::default()));
        let (inbox, inputs) = queue::budgeted();
        let (jobs, waiting_jobs) = queue::bounded(JOB_CAPACITY);
        let (announce, blocks) = queue::bounded(ANNOUNCEMENT_CAPACITY);
        let (announce_to_handover, handover_blocks) = queue::bounded(ANNOUNCEMENT_CAPACITY);
        let (handed_over, sent) = queue::bounded(HANDED_OVER_CAPACITY);
        let (dropped, drops) = queue::bounded(DROPPED_CAPACITY);
        let (to_check, arrivals) = queue::budgeted();
        let announce = [announce, announce_to_handover];
        let ending = Ending::new(self.home.clone(), self.config.halt_height);
        let (counts, refusal) = (Arc::clone(&metrics), ending.refusal());
        let sink = backend_sink(inbox.clone(), announce, counts, stopper.clone(), refusal);
        let (backend, recovered) = self.open_backend(app, &sink)?;
        let (halt_height, executed) = (self.config.halt_height, backend.reader().status().executed);
        anyhow::ensure!(
            halt_height == 0 || executed.0 < halt_height,
            "this node is to halt at height {halt_height}, and is at {executed}; to go on, remove \
             halt_height from config.toml, or leave out --halt-height"
        );
        let (verifier, clock): (Arc<dyn Verifier>, _) = (Arc::new(Bls::default()), Clock::start());
        // The operator lifts the pause that there is now, and none that comes later in this run.
        let resumes = std::mem::take(&mut self.config.resume_signing);
        let boot = if resumes { Replica::resuming_signing } else { Replica::new };
        let mut replica = boot(self.setup(Arc::clone(&verifier))?, recovered, clock.now())?;
        replica.handle(clock.now(), Event::Limits(backend.reader().limits()));
        let published = Published::new(replica.snapshot());

        let Self { signer, placements, .. } = &*self;
        let (config, genesis) = (self.config.clone(), Arc::clone(&self.genesis));
        let (peer_listener, rpc_listener) =
            (self.peer_listener.try_clone()?, self.rpc_listener.try_clone()?);
        let roles = placements.iter().flat_map(|placement| &placement.roles);
        let shard_count = roles.filter(|role| matches!(role, Role::Network(_))).count();
        let (to_consensus, key) = (inbox.clone(), Arc::clone(signer));
        let report = move |event| handover::route(event, &to_consensus, &to_check);
        let (network, network_shards) =
            Network::new(&config, &genesis, key, peer_listener, shard_count, report)?;
        let watcher = Watcher::new(&published.get(), Arc::clone(&network));
        let health = watcher.published();
        let driver = Driver {
            replica,
            clock,
            inbox: Inbox::new(inputs),
            jobs: jobs.clone(),
            handed_over,
            dropped,
            pending: backend.pending(),
            backend: backend.handle(),
            network: Arc::clone(&network),
            links: HashMap::new(),
            metrics: Arc::clone(&metrics),
            notices: logs::Notices::default(),
            published: published.clone(),
            watcher,
            ending,
        };
        let handle = Handle::new(Parts {
            genesis,
            config,
            id: signer.id(),
            published,
            health,
            inbox: inbox.clone(),
            jobs,
            network: Arc::clone(&network),
            backend: backend.handle(),
            app: backend.app(),
            pending: backend.pending(),
            reader: backend.reader(),
            metrics,
            calls_bytes: Arc::default(),
        });

        let served = handle.clone();
        let rpc_role = || {
            let receiving = handover::receive(served.clone(), arrivals);
            let sending = handover::follow(served.clone(), sent, handover_blocks);
            serve_rpc(rpc_listener, served, blocks, drops).or(receiving).or(sending)
        };
        let mut mains = HashMap::from([
            (Role::Consensus, main_of(|| driver.run())),
            (Role::Verify, main_of(|| driver::verify(waiting_jobs, verifier, inbox))),
            (Role::Rpc, main_of(rpc_role)),
        ]);
        for (index, shard) in network_shards.into_iter().enumerate() {
            mains.insert(Role::Network(index), main_of(|| shard.run()));
        }
        Running { handle, stopper, outcome, network, shards: Vec::new(), backend }
            .launch(placements, mains)
    }
}

/// Below this round trip, a stock kernel's TCP settings do no harm.
const LONG_LINK_US: u32 = 20_000;

fn reserve_descriptors(config: &mut Config, genesis: &Genesis) {
    let open_files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    if let Some(needed) = descriptors::fit_limits(config, genesis, open_files) {
        tracing::warn!(
            rpc.max_connections = config.rpc.max_connections,
            p2p.max_handshakes = config.p2p.max_handshakes,
            p2p.max_guests = config.p2p.max_guests,
            "connections are limited further, since the process may open only {open_files} files; \
             allow {needed} with `ulimit -n`, or with LimitNOFILE in a systemd unit"
        );
    }
}

fn backend_sink(
    inbox: Sender<Input>,
    announce: [Sender<Arc<ExecutedBlock>>; 2],
    metrics: Arc<Metrics>,
    stopper: Stopper,
    refusal: Arc<OnceLock<StorageError>>,
) -> Sink {
    Arc::new(move |output| match output {
        Output::Event(event) => drop(inbox.try_send(Input::Event(event))),
        Output::Send { link, message } => drop(inbox.try_send(Input::Send(link, message))),
        Output::Block(block) => {
            metrics.observe_block(&block);
            announce.iter().for_each(|queue| drop(queue.try_send(Arc::clone(&block))));
        }
        Output::Failed(error) if error.is_by_application() => drop(refusal.set(error)),
        Output::Failed(error) => stopper.stop(Err(anyhow!("{error}"))),
    })
}

async fn serve_rpc(
    listener: std::net::TcpListener,
    handle: Handle,
    blocks: queue::Receiver<Arc<ExecutedBlock>>,
    drops: queue::Receiver<(Arc<Batch>, DropReason)>,
) -> Result<()> {
    Err(rpc::serve(link::adopt(listener), handle, blocks, drops).await).context("cannot serve RPC")
}

impl Running {
    /// Yields once, when a shard or a thread ends.
    pub fn outcome(&self) -> &channel::Receiver<Result<()>> {
        &self.outcome
    }

    fn launch(mut self, placements: &[Placement], mut mains: HashMap<Role, Main>) -> Result<Self> {
        if let Err(error) = placements.iter().try_for_each(|shard| self.spawn(shard, &mut mains)) {
            drop(self.shut_down());
            return Err(error);
        }
        self.announce(placements);
        Ok(self)
    }

    fn spawn(&mut self, placement: &Placement, mains: &mut HashMap<Role, Main>) -> Result<()> {
        let mains: Vec<_> =
            placement.roles.iter().filter_map(|role| mains.remove_entry(role)).collect();
        let (stopper, (keep_running, stopped)) = (self.stopper.clone(), queue::oneshot());
        let cpu = self.handle.config().shards.pin.then_some(placement.cpu);
        let thread = shard::spawn(&placement.name(), cpu, || async move {
            let _tasks: Vec<_> =
                mains.into_iter().map(|(role, main)| start_role(role, main, &stopper)).collect();
            stopped.await;
        })?;
        self.shards.push((keep_running, thread));
        Ok(())
    }

    fn announce(&self, placements: &[Placement]) {
        let (config, snapshot) = (self.handle.config(), self.handle.snapshot());
        let shards = placements.iter().map(|shard| format!("{}@{}", shard.name(), shard.cpu));
        tracing::info!(
            chain = %self.handle.genesis().chain_id,
            id = %self.handle.id(),
            name = self.handle.health().names.of_id(&self.handle.id()),
            validator = snapshot.index.is_some(),
            app = config.app_name,
            height = snapshot.committed.0,
            p2p = %config.p2p.listen,
            rpc = %config.rpc.listen,
            shards = shards.collect::<Vec<_>>().join(" "),
            "started"
        );
        let harmful = tcp::harmful_settings(&config.p2p.congestion_control, tcp::read_sysctl);
        if snapshot.plan.diameter_us() > LONG_LINK_US && !harmful.is_empty() {
            let settings = harmful.join(", ");
            tracing::warn!(settings, "these kernel settings slow long links; see perf/sysctl.conf");
        }
        if config.experiment.is_some() {
            tracing::warn!("the ring is not the view's; remove [experiment] for real use");
        }
        if config.wan.is_some() {
            tracing::warn!("the links are slowed to emulate a WAN; remove [wan] for real use");
        }
    }

    /// Gives the application back.
    pub fn shut_down(self) -> Result<Box<dyn Application>> {
        self.network.stop();
        let threads: Vec<_> = self.shards.into_iter().map(|(_, thread)| thread).collect();
        let panics = threads.into_iter().filter_map(|thread| thread.join().err()).count();
        let app = self.backend.close().map_err(|error| anyhow!("{error}"))?;
        anyhow::ensure!(panics == 0, "a shard panicked");
        Ok(app)
    }
}

/// The node stops when any role finishes.
fn start_role(role: Role, main: Main, stopper: &Stopper) -> Option<glommio::Task<()>> {
    let (executor, ending) = (glommio::executor(), stopper.clone());
    let queue = match role {
        Role::Rpc => {
            executor.create_task_queue(Shares::Static(RPC_SHARES), Latency::NotImportant, "rpc")
        }
        _ => executor.current_task_queue(),
    };
    glommio::spawn_local_into(async move { ending.stop(main().await) }, queue)
        .inspect_err(|error| stopper.stop(Err(anyhow!("cannot start {role:?}: {error}"))))
        .ok()
}
