//! Which role runs on which CPU.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use rustix::thread::{CpuSet, sched_getaffinity};

use super::config::CpuMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    Network(usize),
    Consensus,
    Verify,
    Rpc,
}

/// The roles that share one CPU, and so one thread.
#[derive(Debug, PartialEq, Eq)]
pub struct Placement {
    pub cpu: usize,
    pub roles: Vec<Role>,
}

impl Placement {
    /// The thread's name. Linux shows its first 15 bytes.
    pub fn name(&self) -> String {
        let names = self.roles.iter().map(|role| match role {
            Role::Network(index) => format!("net{index}"),
            Role::Consensus => "consensus".into(),
            Role::Verify => "verify".into(),
            Role::Rpc => "rpc".into(),
        });
        let name = names.collect::<Vec<_>>().join("+");
        if self.roles.len() == 1 { format!("duet-{name}") } else { name }
    }
}

/// The configured map if it fits this process, or else the default one. Nodes with consecutive
/// values of `turn` get different CPUs, so that those on one host do not pile up.
pub fn choose(configured: Option<&CpuMap>, turn: usize) -> Result<CpuMap> {
    let mask = sched_getaffinity(None).context("cannot read the CPU affinity mask")?;
    let allowed: Vec<usize> = (0..CpuSet::MAX_CPU).filter(|cpu| mask.is_set(*cpu)).collect();
    let Some(map) = configured else { return Ok(default_map(cores(&allowed), turn)) };
    for Placement { cpu, .. } in placements(map) {
        ensure!(
            allowed.contains(&cpu),
            "shards.cpus in config.toml names CPU {cpu}, but this process may use only {allowed:?}"
        );
    }
    Ok(map.clone())
}

/// Groups CPUs by physical core. Where sysfs is hidden, each counts as a core.
fn cores(cpus: &[usize]) -> Vec<Vec<usize>> {
    let mut cores = BTreeMap::<String, Vec<usize>>::new();
    for cpu in cpus {
        let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
        let siblings = std::fs::read_to_string(path).unwrap_or_else(|_| cpu.to_string());
        cores.entry(siblings).or_default().push(*cpu);
    }
    let mut cores: Vec<_> = cores.into_values().collect();
    cores.sort();
    cores
}

fn default_map(mut cores: Vec<Vec<usize>>, turn: usize) -> CpuMap {
    let count: usize = cores.iter().map(Vec::len).sum();
    let network_shards = crate::cpus::network_shards(count);
    let stride = if cores.len() > network_shards + 3 { network_shards + 3 } else { 1 };
    let first = turn * stride % cores.len();
    cores.rotate_left(first);
    // Every core gets a shard before any gets two, and the busiest roles choose first.
    let cpus: Vec<usize> = (0..count)
        .flat_map(|thread| cores.iter().filter_map(move |core| core.get(thread).copied()))
        .collect();
    let (network, rest) = cpus.split_at(network_shards);
    let (verify, consensus, rpc) = match *rest {
        [] => (cpus[0], cpus[0], cpus[0]),
        // The replica is light and talks mostly to the links. Signature checks are long steps.
        [other] => (other, cpus[0], other),
        [a, b] => (a, b, a),
        // With two threads to a core, this puts the replica beside the links, and RPC beside the checks.
        [a, b, c, ..] => (a, b, c),
    };
    CpuMap { network: network.to_vec(), consensus, verify, rpc }
}

pub fn placements(map: &CpuMap) -> Vec<Placement> {
    let network = map.network.iter().enumerate().map(|(index, cpu)| (*cpu, Role::Network(index)));
    let others =
        [(map.consensus, Role::Consensus), (map.verify, Role::Verify), (map.rpc, Role::Rpc)];
    let mut by_cpu = BTreeMap::<usize, Vec<Role>>::new();
    for (cpu, role) in network.chain(others) {
        by_cpu.entry(cpu).or_default().push(role);
    }
    by_cpu.into_iter().map(|(cpu, roles)| Placement { cpu, roles }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(cores: &[&[usize]], turn: usize) -> Vec<String> {
        let map = default_map(cores.iter().map(|core| core.to_vec()).collect(), turn);
        placements(&map).iter().map(|shard| format!("{} {}", shard.cpu, shard.name())).collect()
    }

    #[test]
    fn small_hosts_fold_roles_and_neighbours_take_turns() {
        assert_eq!(names(&[&[5]], 3), ["5 net0+consensus+verify+rpc"]);
        assert_eq!(names(&[&[0], &[1]], 0), ["0 net0+consensus", "1 verify+rpc"]);
        assert_eq!(names(&[&[0], &[1]], 1), ["0 verify+rpc", "1 net0+consensus"]);
    }

    #[test]
    fn links_and_signature_checks_get_different_physical_cores() {
        assert_eq!(
            names(&[&[0, 2], &[1, 3]], 0),
            ["0 duet-net0", "1 duet-verify", "2 duet-consensus", "3 duet-rpc"]
        );
    }

    #[test]
    fn two_nodes_on_a_large_host_share_no_cpu() {
        let cpus = |turn| {
            let map = default_map((0..16).map(|cpu| vec![cpu]).collect(), turn);
            placements(&map).iter().map(|shard| shard.cpu).collect::<Vec<_>>()
        };
        assert_eq!((cpus(0), cpus(1)), ((0..7).collect(), (7..14).collect()));
    }

    #[test]
    fn a_cpu_outside_the_mask_is_named() {
        let map = CpuMap { network: vec![99_999], consensus: 99_999, verify: 99_999, rpc: 99_999 };
        assert!(choose(Some(&map), 0).unwrap_err().to_string().contains("CPU 99999"));
    }
}
