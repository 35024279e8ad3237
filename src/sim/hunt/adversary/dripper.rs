//! A relay that sends every chunk, but slowly.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::tools::{Adversary, Tools};
use crate::protocol::Message;
use crate::sim::HostId;
use crate::sim::hunt::random::span_ms;

pub struct Dripper {
    gap: Duration,
    last_drop_at: BTreeMap<HostId, Duration>,
}

impl Dripper {
    pub fn new(rng: &mut Rng) -> Self {
        Self { gap: span_ms(rng, 50, 2000), last_drop_at: BTreeMap::new() }
    }
}

impl Adversary for Dripper {
    fn tamper(&mut self, tools: &mut Tools, message: Message) -> Option<Message> {
        let Message::Chunk(_) = message else { return Some(message) };
        let (now, at) = (tools.outbox.now(), self.last_drop_at.entry(tools.to).or_default());
        *at = now.max(*at) + self.gap;
        tools.outbox.send_after(*at - now, tools.to, message);
        None
    }
}
