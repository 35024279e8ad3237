//! The least CPU time that a relay can spend on a byte: receive, decrypt, hash, store, encrypt, send.
//!
//! One thread does it all, with the node's libraries, and with no copy, queue or wake-up that it can
//! avoid. It sends to itself over loopback, so it pays for both ends of TCP, as a relay does.
//!
//! Usage: `duet-floor DIRECTORY`. Prints nanoseconds per byte for each step, as JSON.

use std::error::Error;
use std::fs::File;
use std::hint::black_box;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, Tag, UnboundKey};
use rustix::fs::OFlags;
use rustix::time::{ClockId, clock_gettime};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// The most that one TLS record holds.
const RECORD_BYTES: usize = 16 * 1024;
const CHUNK_BYTES: usize = 5 * RECORD_BYTES;
const BLOCK_BYTES: usize = 125 * CHUNK_BYTES;
const ALIGNMENT: usize = 4096;

/// The first block only warms up. The rest are written one after another, as in a log.
const BLOCKS: usize = 101;

const STEPS: [&str; 6] = ["encrypt", "send", "receive", "decrypt", "hash", "store"];

/// Charges the thread's CPU time to steps.
struct Meter {
    last_ns: i64,
    spent_ns: [i64; STEPS.len()],
}

fn cpu_ns() -> i64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec * 1_000_000_000 + time.tv_nsec
}

impl Meter {
    fn start() -> Self {
        Self { last_ns: cpu_ns(), spent_ns: [0; STEPS.len()] }
    }

    fn charge(&mut self, step: &str) {
        let now = cpu_ns();
        if let Some(index) = STEPS.iter().position(|name| *name == step) {
            self.spent_ns[index] += now - self.last_ns;
        }
        self.last_ns = now;
    }
}

struct Relay {
    key: LessSafeKey,
    records: u128,
    sender: TcpStream,
    receiver: TcpStream,
}

fn nonce(record: u128) -> Nonce {
    Nonce::assume_unique_for_key(std::array::from_fn(|i| record.to_le_bytes()[i]))
}

impl Relay {
    fn new() -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        // A whole chunk must fit, since nobody reads while it is being sent.
        rustix::net::sockopt::set_socket_recv_buffer_size(&listener, 4 * CHUNK_BYTES)?;
        let sender = TcpStream::connect(listener.local_addr()?)?;
        rustix::net::sockopt::set_socket_send_buffer_size(&sender, 4 * CHUNK_BYTES)?;
        sender.set_nodelay(true)?;
        let key = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &[7; 16]).or(Err("bad key"))?);
        Ok(Self { key, records: 0, sender, receiver: listener.accept()?.0 })
    }

    /// Sends `outgoing`, which it encrypts in place, and receives it into `incoming`.
    fn pass(&mut self, outgoing: &mut [u8], incoming: &mut [u8], meter: &mut Meter) -> Result<()> {
        let tags: Vec<Tag> = (self.records..)
            .zip(outgoing.chunks_mut(RECORD_BYTES))
            .map(|(n, record)| self.key.seal_in_place_separate_tag(nonce(n), Aad::empty(), record))
            .collect::<std::result::Result<_, _>>()
            .or(Err("cannot encrypt"))?;
        meter.charge("encrypt");
        self.sender.write_all(outgoing)?;
        meter.charge("send");
        self.receiver.read_exact(incoming)?;
        meter.charge("receive");
        for (record, tag) in incoming.chunks_mut(RECORD_BYTES).zip(tags) {
            let nonce = nonce(self.records);
            let opened = self.key.open_in_place_separate_tag(nonce, Aad::empty(), tag, record, 0..);
            opened.or(Err("a record was damaged"))?;
            self.records += 1;
        }
        meter.charge("decrypt");
        black_box(blake3::hash(incoming));
        meter.charge("hash");
        Ok(())
    }
}

/// A file with no name, which goes away with the process.
fn open_log(directory: &Path) -> Result<File> {
    let flags = (OFlags::TMPFILE | OFlags::DIRECT).bits() as i32;
    let file = File::options().write(true).custom_flags(flags).open(directory);
    file.map_err(|error| format!("cannot use direct IO in {}: {error}", directory.display()).into())
}

fn main() -> Result<()> {
    let directory = std::env::args_os().nth(1).ok_or("usage: duet-floor DIRECTORY")?;
    let (log, mut relay) = (open_log(directory.as_ref())?, Relay::new()?);
    let (mut outgoing, mut memory) = (vec![1; CHUNK_BYTES], vec![0; BLOCK_BYTES + ALIGNMENT]);
    let skip = memory.as_ptr().align_offset(ALIGNMENT);
    let block = &mut memory[skip..skip + BLOCK_BYTES];
    let mut meter = Meter::start();
    for index in 0..BLOCKS {
        if index == 1 {
            meter = Meter::start();
        }
        for chunk in block.chunks_mut(CHUNK_BYTES) {
            relay.pass(&mut outgoing, chunk, &mut meter)?;
        }
        log.write_all_at(block, (index * BLOCK_BYTES) as u64)?;
        log.sync_data()?;
        meter.charge("store");
    }
    let bytes = ((BLOCKS - 1) * BLOCK_BYTES) as f64;
    let fields = STEPS.iter().zip(meter.spent_ns);
    let fields = fields.map(|(step, ns)| format!("\"{step}\": {:.4}", ns as f64 / bytes));
    println!("{{{}}}", fields.collect::<Vec<_>>().join(", "));
    Ok(())
}
