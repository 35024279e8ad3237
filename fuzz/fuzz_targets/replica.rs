//! Four simulated replicas, of which one has its frames rewritten by the fuzzer and then signed
//! again. So the others get messages that decode, carry good signatures and refer to real blocks.
//! They must neither panic nor halt, and must agree.

#![no_main]

use std::sync::Arc;
use std::time::Duration;

use duet::internals::{
    Action, ChainId, Control, Hooks, HostId, Message, MockKeys, Outbox, Profile, Signer,
    ValidatorIndex,
};
use duet_fuzz::{VALIDATORS, frame, simulate};

const LIAR: usize = 1;

/// Each is eight bytes of the input.
struct Edit {
    /// How many frames pass before it.
    skip: u8,
    how: u8,
    place: u8,
    length: u8,
    bytes: [u8; 4],
}

struct Liar {
    chain: ChainId,
    /// Last first.
    edits: Vec<Edit>,
}

impl Hooks for Liar {
    fn on_action(&mut self, _: Duration, host: HostId, action: &Action) {
        assert!(host.0 == LIAR || !matches!(action, Action::Halt(_)), "{action:?}");
    }

    fn on_send(
        &mut self,
        from: HostId,
        to: HostId,
        message: Message,
        outbox: &mut Outbox,
    ) -> Option<Message> {
        let Some(edit) = self.edits.last_mut().filter(|_| from.0 == LIAR) else {
            return Some(message);
        };
        if edit.skip > 0 {
            edit.skip -= 1;
            return Some(message);
        }
        let edit = self.edits.pop()?;
        if let Ok(forged) = Message::decode(edit.apply(frame(&message)).into()) {
            let (forged, delay) =
                (self.sign(forged), Duration::from_millis(100) * u32::from(edit.how >> 6));
            let targets = if edit.how & 8 == 0 { vec![to] } else { outbox.peers() };
            targets.into_iter().for_each(|peer| outbox.send_after(delay, peer, forged.clone()));
        }
        (edit.how & 4 == 0).then_some(message)
    }
}

impl Edit {
    fn new(&[skip, how, place, length, a, b, c, d]: &[u8; 8]) -> Self {
        Self { skip: skip % 32, how, place, length, bytes: [a, b, c, d] }
    }

    fn apply(&self, mut frame: Vec<u8>) -> Vec<u8> {
        let (place, length) = (usize::from(self.place) % frame.len(), usize::from(self.length));
        let span = frame[place..].iter_mut();
        match self.how % 4 {
            0 => span.zip(self.bytes).take(1 + length % 4).for_each(|(old, new)| *old = new),
            1 => span
                .take(1)
                .for_each(|old| *old = old.wrapping_add(self.bytes[0] % 8).wrapping_sub(4)),
            2 => span.take(1 + length % 8).for_each(|old| *old = 0xff),
            // Another kind of message, from the same bytes.
            _ => {
                frame[1] = self.bytes[0] % 24;
                frame.resize(2 + length, 0);
            }
        }
        frame
    }
}

impl Liar {
    fn sign(&self, mut message: Message) -> Message {
        let keys = MockKeys(LIAR as u64);
        match &mut message {
            Message::Control(Control::Proposal(proposal)) => {
                let signature = keys.sign_identity(&proposal.claim().signed_bytes(&self.chain));
                Arc::make_mut(proposal).signature = signature;
            }
            Message::Control(Control::Votes(votes) | Control::CheckedVotes(votes)) => {
                let own = keys.sign_vote(&votes.subject.signed_bytes(&self.chain));
                for (signer, signature) in &mut Arc::make_mut(votes).signatures {
                    if *signer == ValidatorIndex(LIAR as u16) {
                        *signature = own;
                    }
                }
            }
            _ => {}
        }
        message
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((profile, edits)) = input.split_first() else { return };
    let profile = if profile % 4 == 0 { Profile::Paper } else { Profile::Tuned };
    let edits = edits.as_chunks().0.iter().rev().map(Edit::new).collect();
    let world = simulate(profile, |spec| Liar { chain: spec.genesis.chain_id.clone(), edits });
    let chains: Vec<_> = (0..VALIDATORS)
        .filter(|host| *host != LIAR)
        .map(|host| world.chain(HostId(host)))
        .collect();
    let longest = chains.iter().max_by_key(|chain| chain.len()).unwrap();
    for chain in &chains {
        assert!(chain.iter().zip(*longest).all(|(a, b)| a.header == b.header), "a fork");
    }
});
