//! The homes of a network whose nodes all run on this host.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};

use super::entry;
use crate::chain::{Bls, ChainId, Entry, GENESIS_VERSION, Genesis, Keys, Params, Power};
use crate::node::{Config, Home, PeerAddress, Wan};
use crate::topology::{Blueprint, Rtts};

pub const DEFAULT_BASE_PORT: u16 = 26656;
const PORT_STEP: usize = 10;
/// How many validators a full node links to.
const FULL_NODE_PEERS: usize = 4;

pub struct Testnet {
    pub blueprint: Blueprint,
    /// Nodes that follow without voting. They come after the validators.
    pub full_nodes: usize,
    pub params: Params,
    /// Every node's, but for its addresses. With a `wan`, the nodes emulate the blueprint's regions.
    pub config: Config,
    /// Whether the genesis holds the links' round trips.
    pub with_rtts: bool,
}

pub struct LocalNode {
    pub name: String,
    pub home: Home,
    pub rpc: SocketAddr,
    /// Empty unless regions are emulated.
    pub region: String,
}

pub fn unix_ms(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

/// A node that is already at one of `addresses` would answer in place of the new one.
pub fn require_free<const N: usize>(addresses: &[[SocketAddr; N]]) -> Result<()> {
    for address in addresses.iter().flatten() {
        TcpListener::bind(address)
            .with_context(|| format!("choose another --base-port: cannot listen on {address}"))?;
    }
    Ok(())
}

impl Testnet {
    /// Each node's address for peers and for RPC. `None` if they do not fit in the range of ports.
    pub fn addresses(&self, base_port: u16) -> Option<Vec<[SocketAddr; 2]>> {
        let at = |offset: usize| {
            let port = u16::try_from(usize::from(base_port) + offset).ok()?;
            Some(SocketAddr::from((Ipv4Addr::LOCALHOST, port)))
        };
        let nodes = 0..self.blueprint.validators + self.full_nodes;
        nodes.map(|node| Some([at(PORT_STEP * node)?, at(PORT_STEP * node + 1)?])).collect()
    }

    /// The default base port if the network fits there, or else the next that is free.
    pub fn free_base_port(&self) -> Option<u16> {
        let fits = |base: &u16| self.addresses(*base).is_some_and(|a| require_free(&a).is_ok());
        (DEFAULT_BASE_PORT..u16::MAX).step_by(100).find(fits)
    }

    /// Writes `dir/node0`, `dir/node1` and so on, one for each of `addresses`.
    pub fn write(&self, dir: &Path, addresses: &[[SocketAddr; 2]]) -> Result<Vec<LocalNode>> {
        self.write_with(dir, addresses, |_, home| home.create_keys(), |_| Ok(()))
    }

    /// The same, with the nodes' keys from `make_keys`, and the genesis as `adapt` leaves it.
    pub fn write_with(
        &self,
        dir: &Path,
        addresses: &[[SocketAddr; 2]],
        make_keys: impl Fn(usize, &Home) -> Result<Keys>,
        adapt: impl FnOnce(&mut Genesis) -> Result<()>,
    ) -> Result<Vec<LocalNode>> {
        let regions = self.blueprint.regions();
        let region = |node: usize| regions[node % regions.len()];
        let names = self.config.wan.as_ref().map(|_| self.blueprint.rtts.names());
        let mut nodes = Vec::new();
        for (index, [_, rpc]) in addresses.iter().enumerate() {
            let name = format!("node{index}");
            let home = Home::new(dir.join(&name));
            ensure!(
                !home.dir().exists(),
                "{} exists; start it with `duet run --home`, remove it, or choose another directory",
                home.dir().display()
            );
            let region = names.map(|names| names[region(index)].clone()).unwrap_or_default();
            nodes.push(LocalNode { name, home, rpc: *rpc, region });
        }
        let enrol = |(index, node): (usize, &LocalNode)| {
            let (keys, name) = (make_keys(index, &node.home)?, node.name.clone());
            let [p2p, _] = addresses[index];
            let entry = Entry::new(&keys, name, node.region.clone(), p2p.to_string(), Power(1));
            entry::write(&node.home, &entry).map(|()| entry)
        };
        let entries = nodes.iter().enumerate().map(enrol).collect::<Result<Vec<_>>>()?;
        let mut genesis = self.genesis(&entries[..regions.len()]);
        adapt(&mut genesis)?;
        genesis.check(&Bls::default())?;
        for (index, node) in nodes.iter().enumerate() {
            let mut config = self.config.clone();
            [config.p2p.listen, config.rpc.listen] = addresses[index];
            if config.app.abci == Config::default().app.abci {
                config.app.abci = config.abci_beside_rpc();
            }
            if index >= regions.len() {
                config.p2p.peers.extend(peers_of_full_node(index, &genesis));
            }
            if let Some(Wan { rtt_us, .. }) = &mut config.wan {
                let rtt = |other| self.blueprint.rtts.rtt_us(region(index), region(other));
                let others = entries.iter().enumerate().filter(|(other, _)| *other != index);
                *rtt_us = others.map(|(other, entry)| (entry.id, rtt(other))).collect();
            }
            node.home.write_config(&config)?;
            node.home.write_genesis(&genesis)?;
        }
        Ok(nodes)
    }

    fn genesis(&self, validators: &[Entry]) -> Genesis {
        let rtts = match (self.with_rtts, &self.config.wan) {
            (false, _) => Rtts::Unknown,
            (true, Some(_)) => Rtts::Regions,
            (true, None) => Rtts::Loopback,
        };
        let chain_id = ChainId(format!("local-{:.6}", validators[0].id));
        let time_ms = unix_ms(SystemTime::now());
        let mut genesis = self.blueprint.genesis(chain_id, time_ms, validators.into(), rtts);
        (genesis.version, genesis.params) = (GENESIS_VERSION, self.params);
        genesis
    }
}

fn peers_of_full_node(index: usize, genesis: &Genesis) -> impl Iterator<Item = PeerAddress> {
    let count = genesis.validators.len();
    let from_its_own_place = genesis.validators.iter().cycle().skip(index % count);
    let peer = |entry: &Entry| PeerAddress { id: entry.id, address: entry.address.clone() };
    from_its_own_place.take(FULL_NODE_PEERS.min(count)).map(peer)
}
