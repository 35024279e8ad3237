//! A block of generated transactions.

use bytes::{BufMut, Bytes};
use commonware_codec::{Buf, BufsMut, Copying, EncodeSize, Error, Read, ReadExt, Write};
use commonware_consensus::types::coding::COMMITMENT_SIZE;
use commonware_consensus::types::{Height, View};
use commonware_consensus::{BoundedBlock, CertifiableBlock, Heightable};
use commonware_cryptography::blake3::Digest;
use commonware_cryptography::{Blake3, Digestible, Hasher};

pub const TX_BYTES: usize = 1000;

/// What consensus calls the parent, padded; then its view, the height, the time, and the number of
/// the first transaction.
pub const HEADER_BYTES: usize = COMMITMENT_SIZE + 4 * 8;

/// The header, then the transactions. One buffer, so the codec need not copy it.
#[derive(Clone)]
pub struct Block(pub Bytes);

impl Block {
    /// An empty block at height 0.
    pub fn genesis() -> Self {
        Self(Bytes::from_static(&[0; HEADER_BYTES]))
    }

    /// The block after this one, which consensus knows by `view` and `id`. Each of its `count`
    /// transactions is its number, then bytes from `filler`.
    pub fn child(&self, view: View, id: &[u8], time_us: u64, count: u64, filler: &[u8]) -> Self {
        let mut bytes = Vec::with_capacity(HEADER_BYTES + count as usize * TX_BYTES);
        bytes.put_slice(id);
        bytes.resize(COMMITMENT_SIZE, 0);
        for field in [view.get(), self.height().get() + 1, time_us, self.end()] {
            bytes.put_u64(field);
        }
        for number in self.end()..self.end() + count {
            bytes.put_u64(number);
            bytes.put_slice(&filler[number as usize % (filler.len() - TX_BYTES)..][..TX_BYTES - 8]);
        }
        Self(bytes.into())
    }

    fn field(&self, index: usize) -> u64 {
        u64::from_be_bytes(self.0[COMMITMENT_SIZE..].as_chunks().0[index])
    }

    pub fn parent_id<Id: commonware_cryptography::Digest>(&self) -> Option<Id> {
        // The empty commitment, which stands for genesis, does not decode.
        if self.height().get() == 1 {
            return Some(Id::EMPTY);
        }
        Id::read(&mut Copying(&self.0[..COMMITMENT_SIZE])).ok()
    }

    pub fn parent_view(&self) -> View {
        View::new(self.field(0))
    }

    pub fn time_us(&self) -> u64 {
        self.field(2)
    }

    pub fn first(&self) -> u64 {
        self.field(3)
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

impl Heightable for Block {
    fn height(&self) -> Height {
        Height::new(self.field(1))
    }
}

impl commonware_consensus::Block for Block {
    /// A coding commitment also starts with the block's digest.
    fn parent(&self) -> Digest {
        Digest(self.0.as_chunks().0[0])
    }
}

impl CertifiableBlock for Block {
    type Context = View;

    fn context(&self) -> View {
        self.parent_view()
    }
}

impl BoundedBlock for Block {
    /// The length comes first, in at most five bytes.
    fn max_encode_size(max_bytes: &usize) -> usize {
        5 + max_bytes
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
    type Cfg = usize;

    fn read_cfg(buf: &mut impl Buf, max_bytes: &usize) -> Result<Self, Error> {
        Bytes::read_cfg(buf, &(HEADER_BYTES..=*max_bytes).into()).map(Self)
    }
}
