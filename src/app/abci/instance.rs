//! Telling whether the application has been restarted since it was given a block.
//!
//! ABCI assumes that a node and its application crash together. The Cosmos SDK writes a block to its
//! working state in FinalizeBlock. If the node alone dies before Commit, the same block would run on
//! top of that, and commit a state that no other node has. No ABCI call reveals this, so the node
//! notes which listening socket got each block: a new process has a new one.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use socket2::Socket;

use super::Address;

/// The note's format is one line of this length, so that one write replaces it.
const NOTE_BYTES: usize = 128;
const NOTE_VERSION: u8 = 1;

/// The state of a listening socket in /proc/net/tcp.
const LISTENING: &str = "0A";

/// Names the listener that `socket` is connected to, if that is on this host.
pub fn of(address: &Address, socket: &Socket) -> Option<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let listener = match address {
        Address::Unix(path) => {
            let file = fs::metadata(path).ok()?;
            format!("{}.{}.{}", file.ino(), file.mtime(), file.mtime_nsec())
        }
        Address::Tcp(_) => {
            let (near, far) = (socket.local_addr().ok()?, socket.peer_addr().ok()?);
            let (near, far) = (near.as_socket()?, far.as_socket()?);
            (far.ip().is_loopback() || far.ip() == near.ip())
                .then(|| listener_inodes(far.port()))??
        }
    };
    Some(format!("{} {listener:.60}", boot.trim()))
}

fn listener_inodes(port: u16) -> Option<String> {
    let tables = ["tcp", "tcp6"].map(|table| fs::read_to_string(format!("/proc/net/{table}")));
    let suffix = format!(":{port:04X}");
    let inodes = tables.iter().flatten().flat_map(|table| table.lines()).filter_map(|line| {
        let columns: Vec<_> = line.split_whitespace().collect();
        let listens = columns.get(1)?.ends_with(&suffix) && *columns.get(3)? == LISTENING;
        columns.get(9).copied().filter(|_| listens)
    });
    // The newest, should several addresses have that port.
    inodes.filter_map(|inode| inode.parse::<u64>().ok()).max().map(|inode| inode.to_string())
}

/// The last height that an instance was given. It is never synced: a power cut ends the instance too.
pub struct Note {
    file: File,
    instance: String,
}

impl Note {
    pub fn open(path: &Path, instance: String) -> io::Result<Self> {
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        Ok(Self { file, instance })
    }

    pub fn write(&self, height: u64) -> io::Result<()> {
        let line = format!("{NOTE_VERSION} {} {height}", self.instance);
        self.file.write_all_at(format!("{line:NOTE_BYTES$}\n").as_bytes(), 0)
    }

    /// `None` if another instance got the last block.
    pub fn height(&self) -> Option<u64> {
        let mut line = [0; NOTE_BYTES];
        self.file.read_exact_at(&mut line, 0).ok()?;
        let prefix = format!("{NOTE_VERSION} {} ", self.instance);
        str::from_utf8(&line).ok()?.strip_prefix(&prefix)?.trim_end().parse().ok()
    }
}
