//! Shares out the process's file descriptors.
//!
//! The node stops if storage cannot open a file, and is cut off if it cannot link to a validator.
//! So those get a reserve, and the connections that anyone can open must fit in the rest.

use super::Config;
use crate::chain::Genesis;

/// For the logs, the databases, the shards and the application, with room to spare.
const RESERVED_FOR_FILES: u64 = 1024;

/// The least that the config allows.
const MIN_HANDSHAKES: usize = 16;

/// Lowers the limits on RPC connections, handshakes and guests, all in proportion, until they fit
/// under `open_files`. If it had to, it returns the limit under which they would have fitted.
pub fn fit_limits(config: &mut Config, genesis: &Genesis, open_files: u64) -> Option<u64> {
    let per_link = 1 + u64::from(genesis.params.broadcast.flows);
    // Doubled, since dials cross and validators join.
    let links = 2 * (genesis.validators.len() + config.p2p.peers.len()) as u64;
    let reserve = RESERVED_FOR_FILES + links * per_link;
    let (rpc, p2p) = (&mut config.rpc, &mut config.p2p);
    // Known addresses have a second pool of handshakes.
    let wanted =
        (rpc.max_connections + 2 * p2p.max_handshakes) as u64 + p2p.max_guests as u64 * per_link;
    let available = open_files - reserve.min(open_files / 2);
    if wanted <= available {
        return None;
    }
    let lower = |limit: &mut usize, least: usize| {
        *limit = ((*limit as u64 * available / wanted) as usize).max(least).min(*limit);
    };
    lower(&mut rpc.max_connections, 1);
    lower(&mut p2p.max_handshakes, MIN_HANDSHAKES);
    lower(&mut p2p.max_guests, 1);
    Some(wanted + reserve.min(wanted))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::Blueprint;

    #[test]
    fn limits_are_lowered_only_if_they_would_eat_into_the_reserve() {
        let (genesis, mut config) = (Blueprint::new(4).mock_genesis(), Config::default());
        let needed = fit_limits(&mut config, &genesis, 1024).unwrap();
        let (rpc, p2p) = (&config.rpc, &config.p2p);
        let guests = p2p.max_guests * (1 + usize::from(genesis.params.broadcast.flows));
        assert!((480..=512).contains(&(rpc.max_connections + 2 * p2p.max_handshakes + guests)));
        assert_eq!(config.check(), Ok(()));

        let mut config = Config::default();
        assert_eq!(fit_limits(&mut config, &genesis, needed), None);
        assert_eq!(config, Config::default());
        assert!(fit_limits(&mut config, &genesis, needed - 1).is_some());
    }
}
