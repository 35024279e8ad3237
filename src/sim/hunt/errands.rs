//! Changes of view that operators want, and keep asking for until they are made.

use std::sync::Arc;

use fastrand::Rng;

use super::adversary::Kind;
use super::network::Network;
use super::stage::Stage;
use super::{chance, pick};
use crate::chain::{Entry, MockKeys, Power, Request, Signer, ValidatorUpdate};
use crate::sim::{HostId, World};
use crate::topology::View;

/// Far longer than a storm, so that only a deserter is away for that long.
const REMOVE_AFTER_S: u32 = 45;

const NEW_ADDRESS: &str = "moved:1";

/// `host`, which holds `keys`, is whom it is about.
#[derive(Clone, Copy, Debug)]
pub struct Errand {
    pub host: usize,
    pub keys: u64,
    pub wish: Wish,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wish {
    /// Admits, reweighs or removes, by the approval of all correct validators.
    Power(u64),
    Leave,
    Move,
    Expose,
}

/// In whatever order the changes are made, the faulty keep under a third of the power, and the
/// correct stay connected.
pub fn draw(rng: &mut Rng, network: &mut Network) -> Vec<Errand> {
    let deserted = network.hosts.iter().any(|role| role.vices.contains(&Kind::Deserter));
    // Timers that are too short can cost a correct validator all its turns.
    if deserted && network.generous_timers && chance(rng, 40) {
        Arc::make_mut(&mut network.genesis).params.membership.remove_after_s = REMOVE_AFTER_S;
    }
    if chance(rng, 60) {
        return Vec::new();
    }
    let (founders, hosts) = (&network.genesis.validators, &network.hosts);
    let power_of = |correct: bool| -> u64 {
        let side = founders.iter().zip(hosts).filter(|(_, role)| role.is_correct() == correct);
        side.map(|(entry, _)| entry.power.0).sum()
    };
    let mut spare = power_of(true) - 2 * power_of(false) - 1;
    let fully_linked = 2 * network.genesis.links.len() == founders.len() * (founders.len() - 1);
    let mut errands = Vec::new();
    for (host, role) in hosts.iter().enumerate() {
        let wish = match founders.get(role.keys as usize).map(|entry| entry.power.0) {
            None => Wish::Power(rng.u64(1..=4)),
            Some(_) if host >= founders.len() || chance(rng, 50) => continue,
            Some(_) if !role.is_correct() => Wish::Power(0),
            Some(power) if power <= spare && fully_linked && chance(rng, 50) => {
                spare -= power;
                pick(rng, &[Wish::Leave, Wish::Power(0), Wish::Power(1)])
            }
            Some(power) => {
                let raised = Wish::Power(power + rng.u64(1..=4));
                pick(rng, &[raised, raised, Wish::Move, Wish::Expose])
            }
        };
        errands.push(Errand { host, keys: role.keys, wish });
    }
    errands
}

impl Errand {
    pub fn is_done(&self, view: &View) -> bool {
        let id = MockKeys(self.keys).id();
        match self.wish {
            Wish::Power(power) => view.power_of(&id) == Power(power),
            Wish::Leave => view.index_of(&id).is_none(),
            Wish::Move => view.iter().any(|(_, member)| member.entry.address == self.address()),
            // The links that hold the graph together stay visible, so there is nothing to wait for.
            Wish::Expose => true,
        }
    }

    fn address(&self) -> String {
        format!("v{}.{NEW_ADDRESS}", self.keys)
    }

    /// Each correct host asks for its part, unless its own ledger shows that to be needless.
    pub fn pursue(&self, world: &mut World<Stage>) {
        for host in world.hooks.scene.correct_hosts().collect::<Vec<_>>() {
            let Some(request) = self.part_of(host, world) else { continue };
            let (keys, chain) =
                (MockKeys(world.hooks.scene.keys[host.0]), &world.hooks.scene.genesis.chain_id);
            let signed = request.sign(chain, &keys, world.membership(host).height());
            // A host that is down or refuses is asked again later.
            let _ = world.submit_request(host, &signed);
        }
    }

    fn part_of(&self, host: HostId, world: &World<Stage>) -> Option<Request> {
        let (membership, scene, keys) =
            (world.membership(host), &world.hooks.scene, MockKeys(self.keys));
        let (id, own) = (keys.id(), host.0 == self.host);
        match self.wish {
            Wish::Expose => own.then_some(Request::Expose(Some(2))),
            _ if self.is_done(membership.latest_view()) => None,
            Wish::Leave => own.then_some(Request::Leave),
            Wish::Move => own.then(|| Request::Move(self.address())),
            Wish::Power(power) if own && membership.latest_view().index_of(&id).is_none() => {
                let entry =
                    Entry::new(&keys, "new".into(), String::new(), self.address(), Power(power));
                let asked = membership.candidates().any(|candidate| candidate.entry.id == id);
                (!asked).then(|| Request::join(&scene.genesis.chain_id, &keys, entry, None))
            }
            Wish::Power(power) => {
                let update = ValidatorUpdate { id, power: Power(power) };
                let mut motions =
                    membership.motions().into_iter().filter(|motion| motion.update == update);
                let given = motions.any(|motion| motion.approvers.contains(&scene.ids[host.0]));
                (!given).then_some(Request::Approve(update))
            }
        }
    }
}
