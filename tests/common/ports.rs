//! Ports that no other test, in this process or another, will take.

use std::net::TcpListener;
use std::sync::Mutex;

/// Below the ephemeral range, so that no outgoing connection takes the port of a node that is down.
const RANGE: std::ops::Range<u16> = 10_000..26_000;
const BLOCK: u16 = 200;

/// A block of ports. Listening on its last one marks it as taken.
pub struct Ports {
    pub base: u16,
    _claim: TcpListener,
}

impl Ports {
    pub fn claim() -> Self {
        let bind = |port| TcpListener::bind(("127.0.0.1", port)).ok();
        let claim = |base| {
            let claim = bind(base + BLOCK - 1)?;
            let is_free = (base..base + BLOCK - 1).all(|port| !is_listened_on(port));
            is_free.then_some(Self { base, _claim: claim })
        };
        RANGE.step_by(BLOCK.into()).find_map(claim).expect("no block of ports is free")
    }
}

/// A probe that listened could be inherited by a child between its fork and exec, and hold the port.
fn is_listened_on(port: u16) -> bool {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], port)).into()).is_err()
}

/// A port that stays reserved until the test binary ends.
pub fn free_port() -> u16 {
    static HANDED_OUT: Mutex<(Vec<Ports>, u16)> = Mutex::new((Vec::new(), 0));
    let (blocks, count) = &mut *HANDED_OUT.lock().unwrap();
    let offset = *count % (BLOCK - 1);
    if offset == 0 {
        blocks.push(Ports::claim());
    }
    *count += 1;
    blocks.last().unwrap().base + offset
}
