//! The only way in which a component affects anything but itself.
//!
//! Actions and signals share one queue. The replica works through it in order, and finishes all
//! that a signal causes before it goes on. So effects reach the driver in the order of their causes.

mod signal;
mod timers;

use std::time::Duration;

pub use signal::Signal;
pub use timers::{Timers, Wake};

use super::consensus::Fact;
use super::{Action, Control, Counters, LinkId, Message, Moment, Notice, Offence};
use crate::chain::InstanceId;

#[derive(Debug)]
pub enum Effect {
    Action(Action),
    Signal(Signal),
}

/// Whether a message has been dealt with, or is to be offered again once the replica has moved on.
#[must_use]
#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    TooEarly,
}

pub struct Outbox {
    effects: Vec<Effect>,
    pub timers: Timers,
    pub counters: Counters,
    /// Seeded, so that a simulation repeats exactly.
    pub rng: fastrand::Rng,
}

impl Outbox {
    pub fn new(seed: u64) -> Self {
        Self {
            effects: Vec::new(),
            timers: Timers::default(),
            counters: Counters::default(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn take(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    pub fn act(&mut self, action: Action) {
        self.effects.push(Effect::Action(action));
    }

    pub fn signal(&mut self, signal: Signal) {
        self.effects.push(Effect::Signal(signal));
    }

    pub fn learn(&mut self, instance: InstanceId, fact: Fact) {
        self.signal(Signal::Learned(instance, fact));
    }

    pub fn send(&mut self, link: LinkId, message: impl Into<Message>) {
        self.act(Action::Send { link, message: message.into() });
    }

    pub fn send_to_all(&mut self, links: impl IntoIterator<Item = LinkId>, control: &Control) {
        for link in links {
            self.send(link, control.clone());
        }
    }

    pub fn disconnect(&mut self, link: LinkId, offence: Offence) {
        self.signal(Signal::Offended(link, offence));
    }

    pub fn notice(&mut self, notice: Notice) {
        self.act(Action::Notice(notice));
    }

    /// Arms `wake` for `after` from `now`, unless it is armed for earlier.
    pub fn wake_after(&mut self, wake: Wake, now: Moment, after: Duration) {
        self.timers.arm(wake, now + after);
    }
}
