//! One validator process: p2p, broadcast and simplex, wired together.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use commonware_broadcast::buffered;
use commonware_consensus::simplex::elector::RoundRobin;
use commonware_consensus::simplex::scheme::ed25519::Scheme;
use commonware_consensus::simplex::{self, Floor, ForwardPolicy, SkipPolicy};
use commonware_consensus::types::{Epoch, ViewDelta};
use commonware_cryptography::ed25519::PrivateKey;
use commonware_cryptography::{Blake3, ChaCha20Poly1305, Signer};
use commonware_p2p::authenticated::lookup;
use commonware_p2p::{Address, AddressableManager, Recipients, Sender};
use commonware_parallel::Sequential;
use commonware_runtime::buffer::paged::CacheRef;
use commonware_runtime::{Quota, Runner, Supervisor, tokio as runtime};
use commonware_stream::cups::{self, Cups};
use commonware_stream::sake::{self, Sake};
use commonware_utils::channel::mpsc as channel;
use commonware_utils::ordered::{Map, Set};
use commonware_utils::{NZU16, NZU32, NZUsize, NonZeroDuration};

use crate::application::{Application, GENESIS};
use crate::block::{HEADER_BYTES, TX_BYTES};
use crate::log::Log;
use crate::{Args, execution};

const NAMESPACE: &[u8] = b"duet-peer-bench";

/// Broadcast keeps this many bytes of recent blocks, so that a validator that lags still finds them.
const CACHE_BYTES: usize = 400_000_000;

/// Prints the validator's figures and exits. A benchmark that cannot start has nothing to save, so
/// this panics on failure.
pub fn run(args: Args, index: u16) {
    let dir = args.dir.join(format!("validator{index}"));
    std::fs::create_dir_all(&dir).expect("the directory is writable");
    let log =
        |name| Log::new(dir.join(name)).expect("the directory is empty, and allows direct IO");
    let (args, blocks, commits) = (Arc::new(args), log("blocks"), log("commits"));
    let (finalized, to_execute) = mpsc::channel();
    let measured = Arc::clone(&args);
    std::thread::spawn(move || {
        println!("{}", execution::run(&measured, commits, &to_execute).expect("execution"));
        // The others still need this validator's votes until their own clocks run out.
        std::thread::sleep(Duration::from_millis(300));
        std::process::exit(0);
    });

    let threads = std::thread::available_parallelism().map_or(2, NonZeroUsize::get);
    let config = runtime::Config::new()
        .with_worker_threads(threads)
        .with_tcp_nodelay(Some(true))
        .with_storage_directory(dir.join("journal"));
    runtime::Runner::new(config).start(|context| async move {
        let key = |index: u16| PrivateKey::from_seed(index.into());
        let address = |index: u16| SocketAddr::from((Ipv4Addr::LOCALHOST, args.base_port + index));
        let block_bytes = HEADER_BYTES + args.block_txs as usize * TX_BYTES;
        let handshake = Sake {
            signer: key(index),
            synchrony_bound: Duration::from_secs(5),
            max_handshake_age: Duration::from_secs(10),
            version: sake::Version::V1,
        };
        let mut p2p = lookup::Config::local(
            Cups::<_, ChaCha20Poly1305>::new(handshake, cups::Version::V1),
            NAMESPACE,
            address(index),
            NZUsize!(args.validators.into()),
            block_bytes as u32 + 65_536,
            NZUsize!(1024),
        );
        p2p.dial_frequency = Duration::from_millis(50);
        p2p.peer_connection_cooldown = Duration::from_millis(200);
        p2p.allowed_handshake_rate_per_ip = Quota::per_second(NZU32!(128));
        let (mut network, mut oracle) = lookup::Network::new(context.child("network"), p2p);
        let peers = (0..args.validators)
            .map(|index| (key(index).public_key(), Address::from(address(index))));
        let peers: Map<_, _> = Map::from_iter_dedup(peers);
        let participants: Set<_> = peers.keys().clone();
        oracle.track(0, peers);
        // p2p allocates room for every peer's burst at the start, which can outlast the start's delay.
        let quota = Quota::per_second(NZU32!(10_000)).allow_burst(NZU32!(500));
        let [votes, certificates, resolver, bodies, (mut probe, _probes)] =
            [0, 1, 2, 3, 4].map(|channel| network.register(channel, quota));
        network.start();

        let buffer = buffered::Config {
            public_key: key(index).public_key(),
            mailbox_size: NZUsize!(1024),
            deque_size: (CACHE_BYTES / block_bytes / usize::from(args.validators)).max(8),
            priority: false,
            codec_config: (HEADER_BYTES..=block_bytes).into(),
            peer_provider: oracle.clone(),
            strategy: Sequential,
        };
        let (buffer, broadcast) = buffered::Engine::new(context.child("broadcast"), buffer);
        buffer.start(bodies);

        let (decisions, decided) = channel::unbounded_channel();
        let application = Application {
            args: Arc::clone(&args),
            filler: std::iter::repeat_with(|| fastrand::u8(..)).take(1 << 20).collect(),
            broadcast,
            unsent: Arc::default(),
            log: Arc::new(Mutex::new(blocks)),
            decisions,
        };
        let consensus = simplex::Config {
            scheme: Scheme::signer(NAMESPACE, participants, key(index))
                .expect("the key is a participant's"),
            elector: RoundRobin::<Blake3>::default(),
            blocker: oracle,
            automaton: application.clone(),
            relay: application.clone(),
            reporter: application.clone(),
            track_historical_votes: false,
            strategy: Sequential,
            partition: "simplex".into(),
            mailbox_size: NZUsize!(1024),
            epoch: Epoch::zero(),
            floor: Floor::Genesis(GENESIS),
            replay_buffer: NZUsize!(1 << 20),
            write_buffer: NZUsize!(1 << 16),
            page_cache: CacheRef::new(NZU16!(4084), NZUsize!(1024)),
            leader_timeout: Duration::from_secs(2),
            certification_timeout: Duration::from_secs(4),
            timeout_retry: Duration::from_secs(1),
            view_retention: ViewDelta::new(16),
            skip: SkipPolicy::Disabled,
            fetch_timeout: NonZeroDuration::new_panic(Duration::from_secs(1)),
            fetch_retry_delay: Duration::from_millis(100),
            forward: ForwardPolicy::Disabled,
        };
        // Nothing here retransmits a block, so the first one must wait for every link.
        while probe.send(Recipients::All, vec![0], false).len() + 1 < args.validators.into() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        assert!(crate::unix_us() < args.start_us, "the validators took too long to connect");
        simplex::Engine::new(context.child("simplex"), consensus).start(
            votes,
            certificates,
            resolver,
        );
        application.deliver(decided, finalized).await;
    });
}
