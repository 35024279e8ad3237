//! Writes the frames of a simulated network into a directory, as a first corpus for `wire`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use duet::internals::{Hooks, HostId, Message, Outbox, Profile};
use duet_fuzz::{frame, simulate};
// The library is built with calls into libFuzzer, so this must link it too.
use libfuzzer_sys as _;

/// One frame for each kind and length.
#[derive(Default)]
struct Recorder(BTreeMap<String, Vec<u8>>);

impl Hooks for Recorder {
    fn on_send(
        &mut self,
        _: HostId,
        _: HostId,
        message: Message,
        _: &mut Outbox,
    ) -> Option<Message> {
        let frame = frame(&message);
        self.0.insert(format!("seed-{}-{}-{}", frame[0], frame[1], frame.len()), frame);
        Some(message)
    }
}

fn main() -> std::io::Result<()> {
    let dir = PathBuf::from(std::env::args_os().nth(1).expect("give the corpus directory"));
    let world = simulate(Profile::Tuned, |_| Recorder::default());
    world.hooks.0.iter().try_for_each(|(name, frame)| std::fs::write(dir.join(name), frame))
}
