//! A block of generated transactions.

use bytes::{BufMut, Bytes};
use commonware_codec::{Buf, BufsMut, EncodeSize, Error, RangeCfg, Read, Write};
use commonware_cryptography::blake3::Digest;
use commonware_cryptography::{Blake3, Digestible, Hasher};

pub const TX_BYTES: usize = 1000;

/// The parent's digest, the time, and the number of the first transaction.
pub const HEADER_BYTES: usize = 48;

/// The header, then the transactions. One buffer, so the codec need not copy it.
#[derive(Clone)]
pub struct Block(pub Bytes);

impl Block {
    /// Transactions `first..first + count`: each is its number, then bytes from `filler`.
    pub fn new(parent: Digest, time_us: u64, first: u64, count: u64, filler: &[u8]) -> Self {
        let mut bytes = Vec::with_capacity(HEADER_BYTES + count as usize * TX_BYTES);
        bytes.put_slice(&parent.0);
        bytes.put_u64(time_us);
        bytes.put_u64(first);
        for number in first..first + count {
            bytes.put_u64(number);
            bytes.put_slice(&filler[number as usize % (filler.len() - TX_BYTES)..][..TX_BYTES - 8]);
        }
        Self(bytes.into())
    }

    fn field<const LEN: usize>(&self, at: usize) -> [u8; LEN] {
        std::array::from_fn(|i| self.0[at + i])
    }

    pub fn parent(&self) -> Digest {
        Digest(self.field(0))
    }

    pub fn time_us(&self) -> u64 {
        u64::from_be_bytes(self.field(32))
    }

    pub fn first(&self) -> u64 {
        u64::from_be_bytes(self.field(40))
    }

    pub fn end(&self) -> u64 {
        self.first() + self.txs().len() as u64
    }

    pub fn txs(&self) -> &[[u8; TX_BYTES]] {
        self.0[HEADER_BYTES..].as_chunks().0
    }
}

impl Digestible for Block {
    type Digest = Digest;

    fn digest(&self) -> Digest {
        Blake3::hash(&[&self.0])
    }
}

impl Write for Block {
    fn write(&self, buf: &mut impl BufMut) {
        self.0.write(buf);
    }

    fn write_bufs(&self, buf: &mut impl BufsMut) {
        self.0.write_bufs(buf);
    }
}

impl EncodeSize for Block {
    fn encode_size(&self) -> usize {
        self.0.encode_size()
    }

    fn encode_inline_size(&self) -> usize {
        self.0.encode_inline_size()
    }
}

impl Read for Block {
    type Cfg = RangeCfg<usize>;

    fn read_cfg(buf: &mut impl Buf, sizes: &Self::Cfg) -> Result<Self, Error> {
        Bytes::read_cfg(buf, sizes).map(Self)
    }
}
