//! Each component with a context and an outbox, and no replica.

mod blocks;
mod capacity;
mod complaints;
mod dissemination;
mod latency;
mod operations;
mod pace;
mod proposer;
mod serving;
mod signing;
mod sync;
mod timeouts;
mod transactions;
mod votes;

use std::sync::Arc;
use std::time::Duration;

use super::script::{Block, Script};
use super::*;
use crate::chain::{Bitmap, MockVerifier};
use crate::protocol::budget::{Sender, work_budget};
use crate::protocol::context::{Chain, Context};
use crate::protocol::outbox::{Effect, Outbox, Signal};
use crate::protocol::{Action, Limits, LinkId, Moment, Now, Recovered, Setup, Status};

/// One of four validators at the genesis. Link n leads to the one at place n in the ring.
struct Fixture {
    script: Script,
    cx: Context,
    out: Outbox,
}

impl Fixture {
    fn new(profile: Profile, me: usize) -> Self {
        Self::with(params(profile), me)
    }

    fn with(params: Params, me: usize) -> Self {
        Self::of(Script::new(params, 4), me)
    }

    fn of(script: Script, me: usize) -> Self {
        let setup = Setup {
            genesis: Arc::clone(&script.genesis),
            signer: Arc::new(script.keys(me)),
            verifier: Arc::new(MockVerifier),
            limits: Limits::default(),
            seed: 1,
        };
        let recovered = Recovered::at_genesis(Arc::clone(&script.plan), Vec::new());
        let now = Now { moment: Moment(0), unix_ms: Script::GENESIS_MS };
        let cx = Context::new(Chain::new(&setup, &recovered, now).unwrap(), 1);
        let mut fixture = Self { script, cx, out: Outbox::new(1) };
        (0..4).filter(|peer| *peer != me).for_each(|peer| fixture.link(peer));
        fixture
    }

    fn link(&mut self, peer: usize) {
        self.cx.peers.insert(&self.cx.chain, LinkId(peer as u64), self.script.id(peer));
    }

    /// Every peer stays responsive meanwhile.
    fn wait(&mut self, span: Duration) {
        let unix_ms = self.cx.chain.unix_ms() + span.as_millis() as u64;
        self.cx.chain.set_time(Now { moment: self.cx.now() + span, unix_ms });
        for link in self.cx.peers.links_where(|_| true) {
            self.cx.peers.on_message(link, self.cx.now());
        }
    }

    /// Puts `block` in the pool as its author's proposal, without its body.
    fn propose(&mut self, block: &Block) {
        let Self { script, cx, out } = self;
        cx.blocks.add(&cx.chain, &block.header, None, None, out);
        cx.blocks.attach(None, script.proposal(block), block.header.author, out);
        out.take();
    }

    /// The others commit `block`, whose body has not come.
    fn decide(&mut self, block: &Block) {
        let Self { script, cx, out } = self;
        let certificate = script.certificate(&[0, 1, 2], block.subject(0, Precommit));
        let certified = Arc::unwrap_or_clone(certificate).check(
            cx.chain.chain_id(),
            script.plan.validators(),
            &MockVerifier,
        );
        cx.blocks.add(&cx.chain, &block.header, None, Some(&certified.unwrap()), out);
        out.take();
    }

    /// Empties the outbox.
    fn effects(&mut self) -> (Vec<Action>, Vec<Signal>) {
        let (mut actions, mut signals) = (Vec::new(), Vec::new());
        for effect in self.out.take() {
            match effect {
                Effect::Action(action) => actions.push(action),
                Effect::Signal(signal) => signals.push(signal),
            }
        }
        (actions, signals)
    }

    /// Empties the outbox.
    fn sent(&mut self) -> Vec<(LinkId, Message)> {
        let sends = self.effects().0.into_iter().filter_map(|action| match action {
            Action::Send { link, message } => Some((link, message)),
            _ => None,
        });
        sends.collect()
    }
}

fn status(committed: u64) -> Status {
    let (committed, silent) = (Height(committed), Bitmap::default());
    Status { nonce: 0, committed, earliest: Height(1), backlog_bytes: 0, silent }
}
