//! A block's transactions, in one aligned buffer that is validated once and read in place.

use std::sync::Arc;

use bytes::Bytes;
use rkyv::ser::Writer;
use rkyv::util::AlignedVec;
use rkyv::vec::{ArchivedVec, VecResolver};
use rkyv::{Place, rancor};

use super::batch::{longest_part, parts};
use super::{
    Batch, BatchId, ChunkSet, ConsensusParams, Hash, Header, TxId, chunk_count, chunk_range,
};

/// Bodies start at, and are padded to, a multiple of this, so direct IO can write them as they are.
pub const BODY_ALIGNMENT: usize = 4096;

pub type BodyBuffer = AlignedVec<BODY_ALIGNMENT>;

#[derive(rkyv::Archive, rkyv::Serialize)]
struct Layout {
    data: Joined,
    /// Where each transaction ends in `data`.
    tx_ends: Vec<u32>,
    /// How many transactions precede the end of each batch.
    batch_ends: Vec<u32>,
}

/// The transactions, back to back. It is archived as one `Vec<u8>`, with no copy in between.
struct Joined(Vec<Bytes>);

impl Joined {
    fn len(&self) -> usize {
        self.0.iter().map(Bytes::len).sum()
    }
}

impl rkyv::Archive for Joined {
    type Archived = ArchivedVec<u8>;
    type Resolver = VecResolver;

    fn resolve(&self, resolver: VecResolver, out: Place<Self::Archived>) {
        ArchivedVec::resolve_from_len(self.len(), resolver, out);
    }
}

impl<S: rancor::Fallible + Writer + ?Sized> rkyv::Serialize<S> for Joined {
    fn serialize(&self, serializer: &mut S) -> Result<VecResolver, S::Error> {
        let start = VecResolver::from_pos(serializer.pos());
        self.0.iter().try_for_each(|piece| serializer.write(piece)).map(|()| start)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the body is not a valid archive: {0}")]
    Archive(#[from] rancor::Error),
    #[error("the body's offsets do not cut it into non-empty transactions and batches")]
    Offsets,
    #[error("the body holds a transaction of {0} bytes, over the chain's limit")]
    TxTooLarge(u32),
    #[error("the body's size or transaction count differs from its header's")]
    Mismatch,
}

/// A valid body.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Body {
    padded: Bytes,
    body_bytes: usize,
    data: Bytes,
    tx_count: u32,
    tx_ends: Bytes,
    tx_ids: Vec<TxId>,
    batch_ids: Vec<BatchId>,
    batch_ends: Vec<u32>,
    chunk_hashes: Vec<Hash>,
}

impl std::fmt::Debug for Body {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Body({} transactions, {} bytes)", self.tx_count, self.body_bytes)
    }
}

fn buffer_for(bytes: usize) -> BodyBuffer {
    BodyBuffer::with_capacity(bytes.next_multiple_of(BODY_ALIGNMENT))
}

impl Body {
    /// Each transaction has an end offset and may end a batch; the root is three slices.
    pub fn max_framing_bytes(tx_count: usize) -> usize {
        8 * tx_count + 64
    }

    /// Encodes `batches` and hashes the chunks.
    pub fn build(batches: &[Arc<Batch>]) -> Result<Self, BodyError> {
        if batches.is_empty() {
            return Ok(Self::default());
        }
        let data = Joined(batches.iter().map(|batch| batch.data().clone()).collect());
        let mut layout = Layout { data, tx_ends: Vec::new(), batch_ends: Vec::new() };
        for batch in batches {
            let start = layout.tx_ends.last().copied().unwrap_or(0);
            layout.tx_ends.extend(batch.ends().iter().map(|end| start + end));
            layout.batch_ends.push(layout.tx_ends.len() as u32);
        }
        let buffer = buffer_for(layout.data.len() + Self::max_framing_bytes(layout.tx_ends.len()));
        let mut body =
            Self::open(rkyv::api::high::to_bytes_in::<_, rancor::Error>(&layout, buffer)?)?;
        body.tx_ids = batches.iter().flat_map(|batch| batch.tx_ids()).copied().collect();
        body.batch_ids = batches.iter().map(|batch| batch.id()).collect();
        let chunks = ChunkSet::first(chunk_count(body.body_bytes));
        body.chunk_hashes = chunks.iter().map(|index| Hash::of(&body.chunk(index))).collect();
        Ok(body)
    }

    /// Joins chunks whose digests were checked against `header`, and validates the result.
    pub fn assemble(
        header: &Header,
        chunks: &[Bytes],
        params: &ConsensusParams,
    ) -> Result<Self, BodyError> {
        let mut buffer = buffer_for(header.body_bytes as usize);
        for chunk in chunks {
            buffer.extend_from_slice(chunk);
        }
        Self::validate(header, buffer, params)
    }

    /// Validates `buffer` as the body of `header`. It does not hash the chunks: for bytes whose
    /// digests nobody has checked, see [`Self::first_damaged_chunk`].
    pub fn validate(
        header: &Header,
        buffer: BodyBuffer,
        params: &ConsensusParams,
    ) -> Result<Self, BodyError> {
        if buffer.len() != header.body_bytes as usize {
            return Err(BodyError::Mismatch);
        }
        if buffer.is_empty() {
            return Ok(Self::default());
        }
        let mut body = Self::open(buffer)?;
        if (body.tx_count, body.data.len()) != (header.tx_count, header.tx_bytes as usize) {
            return Err(BodyError::Mismatch);
        }
        let largest = longest_part(body.ends(), body.data.len()).ok_or(BodyError::Offsets)?;
        if largest > params.max_tx_bytes {
            return Err(BodyError::TxTooLarge(largest));
        }
        longest_part(body.batch_ends.iter().copied(), body.tx_count as usize)
            .ok_or(BodyError::Offsets)?;
        body.tx_ids = TxId::of_each(body.txs());
        body.batch_ids =
            parts(&body.tx_ids, body.batch_ends.iter().copied()).map(BatchId::of).collect();
        body.chunk_hashes.clone_from(&header.chunk_hashes);
        Ok(body)
    }

    /// The first chunk of `bytes` whose digest differs from the one in `header`.
    pub fn first_damaged_chunk(header: &Header, bytes: &[u8]) -> Option<u8> {
        header.all_chunks().iter().zip(&header.chunk_hashes).find_map(|(index, hash)| {
            let chunk = bytes.get(chunk_range(header.body_bytes as usize, index));
            (chunk.map(Hash::of) != Some(*hash)).then_some(index)
        })
    }

    /// Checks the archive and finds its parts.
    fn open(mut buffer: BodyBuffer) -> Result<Self, BodyError> {
        let body_bytes = buffer.len();
        buffer.resize(body_bytes.next_multiple_of(BODY_ALIGNMENT), 0);
        let padded = Bytes::from_owner(buffer);
        let layout = rkyv::access::<ArchivedLayout, rancor::Error>(&padded[..body_bytes])?;
        let ends_at = layout.tx_ends.as_ptr().addr() - padded.as_ptr().addr();
        Ok(Self {
            body_bytes,
            data: padded.slice_ref(&layout.data),
            tx_count: layout.tx_ends.len() as u32,
            tx_ends: padded.slice(ends_at..ends_at + 4 * layout.tx_ends.len()),
            padded: padded.clone(),
            batch_ends: layout.batch_ends.iter().map(|end| end.to_native()).collect(),
            ..Self::default()
        })
    }

    /// A body for simulations: it has the size of the real one, but no transactions to read.
    /// `filler` is any buffer of at least that size.
    #[cfg(feature = "cli")]
    pub fn mock(batches: &[Arc<Batch>], filler: &Bytes) -> Self {
        if batches.is_empty() {
            return Self::default();
        }
        let tx_bytes: usize = batches.iter().map(|batch| batch.tx_bytes()).sum();
        let tx_count: u32 = batches.iter().map(|batch| batch.tx_count()).sum();
        let body_bytes = tx_bytes.next_multiple_of(4)
            + 4 * (tx_count as usize + batches.len())
            + size_of::<ArchivedLayout>();
        let batch_ids: Vec<BatchId> = batches.iter().map(|batch| batch.id()).collect();
        let digest = Hash::tagged("stand-in body", &batch_ids);
        Self {
            padded: filler.slice(..body_bytes),
            body_bytes,
            data: filler.slice(..tx_bytes),
            tx_count,
            batch_ids,
            chunk_hashes: (0..chunk_count(body_bytes))
                .map(|i| Hash::tagged("stand-in chunk", &(digest, i)))
                .collect(),
            ..Self::default()
        }
    }

    /// The encoded body.
    pub fn bytes(&self) -> &[u8] {
        &self.padded[..self.body_bytes]
    }

    /// The encoded body, then zeros up to a multiple of [`BODY_ALIGNMENT`].
    pub fn padded(&self) -> &Bytes {
        &self.padded
    }

    pub fn chunk(&self, index: u8) -> Bytes {
        self.padded.slice(chunk_range(self.body_bytes, index))
    }

    pub fn chunk_hashes(&self) -> &[Hash] {
        &self.chunk_hashes
    }

    pub fn tx_count(&self) -> u32 {
        self.tx_count
    }

    pub fn tx_bytes(&self) -> usize {
        self.data.len()
    }

    pub fn txs(&self) -> impl Iterator<Item = &[u8]> {
        parts(&self.data, self.ends())
    }

    /// In the order of [`Self::txs`].
    pub fn tx_ids(&self) -> &[TxId] {
        &self.tx_ids
    }

    /// Computed from the transactions, so a proposer cannot claim a batch that it left out.
    pub fn batch_ids(&self) -> &[BatchId] {
        &self.batch_ids
    }

    /// How many transactions precede the end of each batch.
    pub fn batch_ends(&self) -> &[u32] {
        &self.batch_ends
    }

    fn ends(&self) -> impl Iterator<Item = u32> {
        self.tx_ends.as_chunks().0.iter().map(|end| u32::from_le_bytes(*end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::{BlockId, HeaderFields, Height, InstanceId, Params, ValidatorIndex};

    fn sample() -> (Vec<Arc<Batch>>, Body, Header) {
        let large: Vec<Vec<u8>> = (0..200).map(|i| vec![i; 999]).collect();
        let batches = vec![
            Arc::new(Batch::from_txs(&large).unwrap()),
            Arc::new(Batch::from_txs(&["a=1"]).unwrap()),
        ];
        let body = Body::build(&batches).unwrap();
        let instance = InstanceId { height: Height(1), parent: BlockId([0; 32]) };
        let header = Header::new(HeaderFields::of(instance, ValidatorIndex(0), 1, &body));
        (batches, body, header)
    }

    #[test]
    fn a_body_survives_being_cut_and_joined() {
        let (batches, body, header) = sample();
        let params = Params::default().consensus;
        assert!(header.is_well_formed(&params));
        let chunks: Vec<_> = header.all_chunks().iter().map(|index| body.chunk(index)).collect();
        let joined = Body::assemble(&header, &chunks, &params).unwrap();
        assert_eq!(joined, body);
        assert!(joined.txs().eq(batches.iter().flat_map(|batch| batch.txs())));
        assert_eq!(joined.padded().as_ptr().addr() % BODY_ALIGNMENT, 0);
    }

    #[test]
    fn a_mock_is_as_long_as_the_real_body() {
        let (batches, body, _) = sample();
        assert_eq!(
            Body::mock(&batches, &Bytes::from(vec![0; 300_000])).bytes().len(),
            body.bytes().len()
        );
    }

    #[test]
    fn damage_to_the_offsets_or_the_root_is_refused() {
        let (_, body, header) = sample();
        let length = body.bytes().len();
        // The root, the batches' ends and the last transaction's end.
        for at in length - 36..length {
            let mut bytes = body.bytes().to_vec();
            bytes[at] ^= 0x40;
            assert_eq!(Body::first_damaged_chunk(&header, &bytes), Some(3));
            let outcome = Body::assemble(&header, &[bytes.into()], &Params::default().consensus);
            assert!(
                outcome.is_err() || outcome.unwrap().batch_ids() != body.batch_ids(),
                "byte {at}"
            );
        }
    }

    #[test]
    fn a_transaction_over_the_limit_is_refused() {
        let (_, body, header) = sample();
        let params = ConsensusParams { max_tx_bytes: 998, ..Params::default().consensus };
        let outcome = Body::assemble(&header, &[Bytes::copy_from_slice(body.bytes())], &params);
        assert!(matches!(outcome, Err(BodyError::TxTooLarge(999))));
    }
}
