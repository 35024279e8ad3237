//! The adversaries. A faulty host runs the real replica, and its vices rewrite what that sends.

mod amnesiac;
mod corrupter;
mod deserter;
mod dripper;
mod dropper;
mod equivocating_proposer;
mod equivocating_voter;
mod false_acknowledger;
mod forger;
mod height_liar;
mod invalid_proposer;
mod lock_breaker;
mod prophet;
mod swallower;
mod tools;
mod twins;
mod withholder;

use std::time::Duration;

use fastrand::Rng;

use self::tools::Tools;
use super::network::Network;
use super::scene::Scene;
use super::step::Step;
use crate::chain::MockKeys;
use crate::protocol::Message;
use crate::sim::{HostId, Outbox};
use crate::topology::scramble;

macro_rules! kinds {
    ($($kind:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Kind {
            $($kind,)*
        }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$kind,)*];
        }
    };
}

kinds! {
    Amnesiac,
    Corrupter,
    Deserter,
    Dripper,
    Dropper,
    EquivocatingProposer,
    EquivocatingVoter,
    FalseAcknowmembership,
    Forger,
    HeightLiar,
    InvalidProposer,
    LockBreaker,
    Prophet,
    Swallower,
    Twins,
    Withholder,
}

trait Vice {
    /// What goes out in place of `message`.
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message>;

    fn ignores(&self, _message: &Message) -> bool {
        false
    }
}

impl Kind {
    /// What it adds to the storm, at or about `moments`.
    pub fn steps(
        self,
        rng: &mut Rng,
        network: &Network,
        host: usize,
        moments: &[Duration],
    ) -> Vec<(Duration, Step)> {
        match self {
            Self::Amnesiac => amnesiac::steps(rng, host, moments),
            Self::Deserter => deserter::steps(rng, host, moments),
            Self::Twins => twins::steps(rng, network, host, moments),
            _ => Vec::new(),
        }
    }

    fn vice(self, rng: &mut Rng) -> Option<Box<dyn Vice>> {
        Some(match self {
            Self::Amnesiac | Self::Deserter | Self::Twins => return None,
            Self::Corrupter => Box::new(corrupter::Corrupter),
            Self::Dripper => Box::new(dripper::Dripper::new(rng)),
            Self::Dropper => Box::new(dropper::Dropper::new(rng)),
            Self::EquivocatingProposer => {
                Box::<equivocating_proposer::EquivocatingProposer>::default()
            }
            Self::EquivocatingVoter => Box::<equivocating_voter::EquivocatingVoter>::default(),
            Self::FalseAcknowmembership => Box::new(false_acknowledger::FalseAcknowmembership),
            Self::Forger => Box::new(forger::Forger::new(rng)),
            Self::HeightLiar => Box::new(height_liar::HeightLiar::new(rng)),
            Self::InvalidProposer => Box::new(invalid_proposer::InvalidProposer),
            Self::LockBreaker => Box::<lock_breaker::LockBreaker>::default(),
            Self::Prophet => Box::<prophet::Prophet>::default(),
            Self::Swallower => Box::<swallower::Swallower>::default(),
            Self::Withholder => Box::<withholder::Withholder>::default(),
        })
    }
}

/// A faulty host.
pub struct Byzantine {
    host: HostId,
    keys: MockKeys,
    rng: Rng,
    vices: Vec<Box<dyn Vice>>,
}

impl Byzantine {
    /// `None` for a correct host.
    pub fn new(network: &Network, host: usize, seed: u64) -> Option<Self> {
        let role = Some(&network.hosts[host]).filter(|role| !role.is_correct())?;
        let mut rng = Rng::with_seed(scramble(seed, 1 + host as u64));
        let vices = role.vices.iter().filter_map(|kind| kind.vice(&mut rng)).collect();
        Some(Self { host: HostId(host), keys: MockKeys(role.keys), rng, vices })
    }

    pub fn tamper(
        &mut self,
        scene: &Scene,
        to: HostId,
        message: Message,
        outbox: &mut Outbox,
    ) -> Option<Message> {
        let mut tools =
            Tools { scene, from: self.host, to, keys: &self.keys, rng: &mut self.rng, outbox };
        self.vices.iter_mut().try_fold(message, |message, vice| vice.tamper(&mut tools, message))
    }

    pub fn ignores(&self, message: &Message) -> bool {
        self.vices.iter().any(|vice| vice.ignores(message))
    }
}
