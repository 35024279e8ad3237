//! Who gets a link.

use std::io::Read;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use super::host::{Host, echo, genesis, keys, wait_until};
use crate::chain::{IdentitySignature, Keys, NodeId, Signature, Signer, ValidatorIndex, VoteKey};
use crate::node::config::Experiment;
use crate::node::link::socket::{bind_when_free, listen};
use crate::node::{Config, PeerAddress};
use crate::protocol::Peer;

/// Shows one key and signs with another.
struct Mismatched {
    shown: NodeId,
    held: Arc<Keys>,
}

impl Signer for Mismatched {
    fn id(&self) -> NodeId {
        self.shown
    }

    fn vote_key(&self) -> VoteKey {
        self.held.vote_key()
    }

    fn prove_possession(&self) -> Signature {
        self.held.prove_possession()
    }

    fn sign_vote(&self, message: &[u8]) -> Signature {
        self.held.sign_vote(message)
    }

    fn sign_identity(&self, message: &[u8]) -> IdentitySignature {
        self.held.sign_identity(message)
    }
}

/// Dials `address`, waits for several tries to fail, and shows that neither side saw a link.
fn assert_refused(dialler: &Host, peer: Peer, listener: &Host, reason: &'static str) {
    dialler.network.set_peers(vec![peer]);
    wait_until("several dials have failed", || listener.refusals(reason) >= 6);
    assert!(dialler.events.is_empty() && listener.events.is_empty());
}

#[test]
fn nodes_that_dial_each_other_settle_on_one_link() {
    let hosts: Vec<Host> = (1..=4).map(Host::new).collect();
    let others = |host: &Host| hosts.iter().filter(|other| other.id != host.id).collect::<Vec<_>>();
    for host in &hosts {
        host.network.set_peers(others(host).iter().map(|other| other.as_peer(true)).collect());
    }
    let agree = |a: &Host, b: &Host| a.link_to(b).session == b.link_to(a).session;
    let has_settled =
        |a: &Host| others(a).iter().all(|b| agree(a, b)) && a.network.links().len() == 3;
    wait_until("all pairs agree", || hosts.iter().all(has_settled));
}

#[test]
fn another_node_at_a_validators_address_is_reached_but_only_as_a_guest() {
    let (dialler, other, id) = (Host::new(1), Host::new(2), keys(3).id());
    dialler.network.set_peers(vec![Peer { id, ..other.as_peer(true) }]);
    assert!(dialler.link_to(&other).is_guest());
    assert_eq!(dialler.network.missing_links(), [id]);
}

#[test]
fn a_neighbour_that_still_has_its_former_identity_is_reached_as_a_guest() {
    let (dialler, laggard, id) = (Host::new(1), Host::new(2), keys(3).id());
    let peer = Peer { id, former_ids: vec![laggard.id], ..laggard.as_peer(true) };
    dialler.network.set_peers(vec![peer]);
    assert!(dialler.link_to(&laggard).is_guest());
    assert_eq!(dialler.network.missing_links(), [id]);
}

#[test]
fn showing_a_key_without_holding_it_gets_no_link_in_either_direction() {
    for it_dials in [true, false] {
        let signer = Arc::new(Mismatched { shown: keys(3).id(), held: keys(2) });
        let odd = Host::with(signer, &genesis("test"), &Config::default());
        let honest = Host::new(1);
        let (dialler, listener) = if it_dials { (&odd, &honest) } else { (&honest, &odd) };
        assert_refused(dialler, listener.as_peer(true), listener, "handshake");
    }
}

#[test]
fn a_node_of_another_chain_gets_no_link() {
    let (dialler, other) = (Host::new(1), Host::with(keys(2), &genesis("b"), &Config::default()));
    assert_refused(&dialler, other.as_peer(true), &other, "chain");
}

#[test]
fn nodes_link_only_if_they_skip_the_same_proposers() {
    let skipping = |seed, indexes: &[u16]| {
        let not_proposing = indexes.iter().copied().map(ValidatorIndex).collect();
        let config = Config { experiment: Some(Experiment { not_proposing }), ..Config::default() };
        Host::with(keys(seed), &genesis("test"), &config)
    };
    for other in [Host::new(2), skipping(2, &[3])] {
        assert_refused(&skipping(1, &[1, 3]), other.as_peer(true), &other, "chain");
    }
    skipping(1, &[1, 3]).connect(&skipping(2, &[3, 1, 3]));
    // With nobody skipped the hello names the genesis, as that of the first release does.
    assert_eq!(skipping(1, &[]).network.network_id, genesis("test").id());
}

#[test]
fn a_validator_gets_in_past_guests_and_idle_connections() {
    let mut config = Config::default();
    (config.p2p.max_guests, config.p2p.max_handshakes) = (1, 16);
    let host = Host::with(keys(1), &genesis("test"), &config);
    let (validator, first, second) = (Host::new(2), Host::new(3), Host::new(4));
    host.network.set_peers(vec![validator.as_peer(false)]);
    first.network.set_peers(vec![host.as_peer(true)]);
    assert!(host.link_to(&first).is_guest());
    second.network.set_peers(vec![host.as_peer(true)]);
    wait_until("the second guest is refused", || host.refusals("full") > 0);

    let idle: Vec<_> = (0..100).map(|_| TcpStream::connect(host.address).unwrap()).collect();
    wait_until("all but a poolful are closed", || host.refusals("handshake") >= 100 - 16);
    validator.network.set_peers(vec![host.as_peer(true)]);
    validator.network.send(&validator.link_to(&host), echo(1));
    assert_eq!(host.receive().0, echo(1));
    assert_eq!(host.network.links().len(), 2);
    assert_eq!((&idle[0]).read(&mut [0]).unwrap_or(0), 0);
}

#[test]
fn a_name_may_take_longer_to_look_up_than_a_handshake_may_last() {
    let (host, other) = (Host::new(1), Host::new(2));
    let answer_once = host.network.resolver.hold("slow:1");
    host.network.set_peers(vec![Peer { address: "slow:1".into(), ..other.as_peer(true) }]);
    // A connection that says nothing is closed when a handshake's time is over.
    assert_eq!(TcpStream::connect(host.address).unwrap().read(&mut [0]).unwrap_or(0), 0);
    answer_once(other.address);
    assert_eq!(host.link_to(&other).address, other.address);
}

#[test]
fn a_configured_address_replaces_the_one_in_the_view() {
    let (moved, unused) = (Host::new(2), listen("127.0.0.1:0".parse().unwrap(), "").unwrap());
    let mut config = Config::default();
    let address = moved.address.to_string();
    config.p2p.peers = vec![PeerAddress { id: moved.id, address }];
    let host = Host::with(keys(1), &genesis("test"), &config);
    let address = unused.local_addr().unwrap().to_string();
    host.network.set_peers(vec![Peer { address, ..moved.as_peer(false) }]);
    assert_eq!(host.link_to(&moved).address, moved.address);
}

#[test]
fn a_taken_port_names_the_setting_to_change() {
    let first = listen("127.0.0.1:0".parse().unwrap(), "").unwrap();
    let error = listen(first.local_addr().unwrap(), "p2p.listen").unwrap_err().to_string();
    assert!(error.contains("the port is taken") && error.contains("p2p.listen"), "{error}");
}

#[test]
fn a_port_that_is_about_to_be_given_up_is_waited_for() {
    let first = listen("127.0.0.1:0".parse().unwrap(), "").unwrap();
    let address = first.local_addr().unwrap();
    // The port is given up only once a try has failed.
    let mut first = Some(first);
    let second = bind_when_free(address, || {
        first = None;
        std::thread::sleep(Duration::from_millis(10));
    });
    assert!(first.is_none(), "the port was shared, or not waited for");
    assert_eq!(second.unwrap().local_addr().unwrap(), address);
}
