//! The validator: p2p, broadcast and simplex, wired together.
//!
//! A benchmark that cannot start has nothing to save, so this panics on failure.

use std::num::NonZeroUsize;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, process, thread};

use commonware_broadcast::buffered;
use commonware_consensus::marshal::coding::shards;
use commonware_consensus::marshal::coding::types::coding_config_for_participants;
use commonware_consensus::simplex::elector::RoundRobin;
use commonware_consensus::simplex::scheme::ed25519::Scheme;
use commonware_consensus::simplex::{self, Floor, ForwardPolicy, SkipPolicy};
use commonware_consensus::types::{Epoch, TermLength, ViewDelta};
use commonware_cryptography::certificate::ConstantProvider;
use commonware_cryptography::ed25519::{PrivateKey, PublicKey};
use commonware_cryptography::{Blake3, ChaCha20Poly1305, Digest, Signer};
use commonware_p2p::authenticated::lookup;
use commonware_p2p::{Address, AddressableManager, Ingress, Receiver, Recipients, Sender};
use commonware_parallel::Sequential;
use commonware_runtime::buffer::paged::CacheRef;
use commonware_runtime::{Quota, Runner, Supervisor, tokio as runtime};
use commonware_stream::cups::{self, Cups};
use commonware_stream::sake::{self, Sake};
use commonware_utils::ordered::Map;
use commonware_utils::{NZU16, NZU32, NZUsize, NonZeroDuration, hostname};
use tokio::sync::oneshot;

use crate::application::Application;
use crate::block::{HEADER_BYTES, TX_BYTES};
use crate::log::Log;
use crate::spread::{Coded, Spread, Whole};
use crate::{Args, execution};

const NAMESPACE: &[u8] = b"duet-peer-bench";

/// Broadcast keeps about this many bytes of blocks, so that a validator that lags still finds them.
const CACHE_BYTES: usize = 100_000_000;

/// No validator fails here, so a timeout could only cost simplex a view that would have succeeded.
const PATIENCE: Duration = Duration::from_secs(20);

pub fn run(args: Args) {
    let args = Arc::new(args);
    let config = runtime::Config::new()
        .with_worker_threads(thread::available_parallelism().map_or(2, NonZeroUsize::get))
        .with_tcp_nodelay(Some(true))
        .with_storage_directory(args.dir.join("journal"));
    let start_us = follow_input();
    runtime::Runner::new(config).start(|context| async move {
        let size = args.addresses.len();
        // Simplex numbers the validators in the order of their keys.
        let mut keys: Vec<_> = (0..size as u64).map(PrivateKey::from_seed).collect();
        keys.sort_by_key(PrivateKey::public_key);
        let addresses = (0..size).map(|peer| address(&args, peer));
        let peers = Map::from_iter_dedup(keys.iter().map(PrivateKey::public_key).zip(addresses));
        let key = keys.swap_remove(args.index);
        let scheme = Scheme::signer(NAMESPACE, peers.keys().clone(), key.clone())
            .expect("the key is a participant's");

        let block_bytes = HEADER_BYTES + args.block_txs as usize * TX_BYTES;
        let handshake = Sake {
            signer: key.clone(),
            synchrony_bound: Duration::from_secs(5),
            max_handshake_age: Duration::from_secs(10),
            version: sake::Version::V1,
        };
        let mut p2p = lookup::Config::local(
            Cups::<_, ChaCha20Poly1305>::new(handshake, cups::Version::V1),
            NAMESPACE,
            args.addresses[args.index],
            NZUsize!(size),
            block_bytes as u32 + 65_536,
            NZUsize!(1024),
        );
        p2p.allow_dns = false;
        p2p.dial_frequency = Duration::from_millis(50);
        p2p.peer_connection_cooldown = Duration::from_millis(200);
        p2p.allowed_handshake_rate_per_ip = Quota::per_second(NZU32!(128));
        p2p.tracked_peer_sets = NZUsize!(1);
        let (mut network, mut oracle) = lookup::Network::new(context.child("network"), p2p);
        oracle.track(0, peers);
        // p2p allocates room for every peer's burst at the start.
        let quota = Quota::per_second(NZU32!(10_000)).allow_burst(NZU32!(500));
        let [votes, certificates, resolver, bodies, (mut probe, _probes)] =
            [0, 1, 2, 3, 4].map(|channel| network.register(channel, quota));
        network.start();

        // Nothing here retransmits a block, so the first one must wait for every link.
        while probe.send(Recipients::All, vec![0], false).len() + 1 < size {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        println!("linked");
        let consensus = Consensus {
            context: context.child("simplex"),
            args: Arc::clone(&args),
            start_us: start_us.await.expect("the input gives the start"),
            scheme: scheme.clone(),
            oracle: oracle.clone(),
            channels: [votes, certificates, resolver],
        };
        let cached = NZUsize!((CACHE_BYTES / block_bytes).max(4 * usize::from(args.lookahead) + 8));
        if args.coded {
            let config = shards::Config {
                scheme_provider: ConstantProvider::<_, Epoch>::new(scheme),
                blocker: oracle.clone(),
                block_codec_config: block_bytes,
                strategy: Sequential,
                mailbox_size: NZUsize!(1024),
                peer_buffer_size: cached,
                records: cached,
                peer_provider: oracle,
            };
            let (engine, shards) = shards::Engine::new(context.child("shards"), config);
            engine.start(bodies);
            let config = coding_config_for_participants(size as u16);
            consensus.run(Coded { shards, config }).await;
        } else {
            let config = buffered::Config {
                public_key: key.public_key(),
                mailbox_size: NZUsize!(1024),
                deque_size: cached.get(),
                priority: false,
                codec_config: block_bytes,
                peer_provider: oracle,
                strategy: Sequential,
            };
            let (engine, mailbox) = buffered::Engine::new(context.child("broadcast"), config);
            engine.start(bodies);
            consensus.run(Whole(mailbox)).await;
        }
    });
}

/// Two validators that dial each other within a round trip refuse each other, time after time. So
/// the earlier ones get a name in place of an address, which p2p is told not to dial.
fn address(args: &Args, peer: usize) -> Address {
    let egress = args.addresses[peer];
    if peer >= args.index {
        return egress.into();
    }
    let ingress = Ingress::Dns { host: hostname!("undialled.invalid"), port: egress.port() };
    Address::Asymmetric { ingress, egress }
}

/// Gives the time on the input's first line, and ends the process when the input ends.
fn follow_input() -> oneshot::Receiver<u64> {
    let (sender, receiver) = oneshot::channel();
    thread::spawn(move || {
        let mut lines = io::stdin().lines().map_while(Result::ok);
        if let Some(line) = lines.next() {
            sender.send(line.parse().expect("a Unix time in microseconds")).ok();
        }
        lines.for_each(drop);
        process::exit(0);
    });
    receiver
}

/// What simplex needs, whichever way the blocks spread.
struct Consensus<Tx, Rx> {
    context: runtime::Context,
    args: Arc<Args>,
    start_us: u64,
    scheme: Scheme,
    oracle: lookup::Oracle<PublicKey>,
    channels: [(Tx, Rx); 3],
}

impl<Tx: Sender<PublicKey = PublicKey>, Rx: Receiver<PublicKey = PublicKey>> Consensus<Tx, Rx> {
    async fn run<S: Spread>(self, spread: S) {
        let Self { context, args, start_us, scheme, oracle, channels } = self;
        let log = Log::new(args.dir.join("blocks")).expect("an empty directory with direct IO");
        let ((appends, to_append), (finalized, to_execute)) = (mpsc::channel(), mpsc::channel());
        thread::spawn(move || log.serve(&to_append).expect("the log is writable"));
        thread::spawn(move || execution::run(to_execute));

        let mut elector = RoundRobin::<Blake3>::default();
        if args.term.get() > 1 {
            let lookahead = ViewDelta::new(args.lookahead.into());
            elector = elector.with_term(TermLength::new(args.term), 3 * PATIENCE, lookahead);
        }
        let application = Application::start(args, start_us, spread, appends, finalized);
        let config = simplex::Config {
            scheme,
            elector,
            blocker: oracle,
            automaton: application.clone(),
            relay: application.clone(),
            reporter: application,
            track_historical_votes: false,
            strategy: Sequential,
            partition: "simplex".into(),
            mailbox_size: NZUsize!(1024),
            epoch: Epoch::zero(),
            floor: Floor::Genesis(S::Id::EMPTY),
            replay_buffer: NZUsize!(1 << 20),
            write_buffer: NZUsize!(1 << 16),
            page_cache: CacheRef::new(NZU16!(4084), NZUsize!(1024)),
            leader_timeout: PATIENCE,
            certification_timeout: 2 * PATIENCE,
            timeout_retry: Duration::from_secs(1),
            view_retention: ViewDelta::new(16),
            skip: SkipPolicy::Disabled,
            fetch_timeout: NonZeroDuration::new_panic(Duration::from_secs(1)),
            fetch_retry_delay: Duration::from_millis(100),
            forward: ForwardPolicy::Disabled,
        };
        let [votes, certificates, resolver] = channels;
        let engine = simplex::Engine::new(context, config).start(votes, certificates, resolver);
        engine.await.expect("simplex runs until the process ends");
    }
}
