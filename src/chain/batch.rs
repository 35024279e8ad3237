//! Transactions that were submitted together, and travel together until they commit.

use bytes::Bytes;

use super::{BatchId, TxId};

/// The mempool's unit. Handling transactions in batches keeps its cost independent of their number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    id: BatchId,
    tx_count: u32,
    largest_tx_bytes: u32,
    data: Bytes,
    ends: Vec<u32>,
    tx_ids: Vec<TxId>,
    gas: u64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "a batch needs at least one transaction, and offsets that cut its bytes into non-empty parts"
)]
pub struct BatchError;

/// The length of the longest part, if `ends` cut `0..total` into non-empty parts.
pub(super) fn longest_part(ends: impl Iterator<Item = u32>, total: usize) -> Option<u32> {
    let (mut start, mut longest) = (0, 0);
    for end in ends {
        longest = longest.max(end.checked_sub(start).filter(|length| *length > 0)?);
        start = end;
    }
    (start as usize == total && total > 0).then_some(longest)
}

/// The parts of `items`, for `ends` that have passed [`longest_part`].
pub(super) fn parts<T>(items: &[T], ends: impl Iterator<Item = u32>) -> impl Iterator<Item = &[T]> {
    ends.scan(0, move |start, end| items.get(std::mem::replace(start, end as usize)..end as usize))
}

impl Batch {
    /// `data` holds the transactions back to back, and `ends` where each one ends. This hashes
    /// every transaction, so it belongs on a shard that handles bytes.
    pub fn new(data: Bytes, ends: Vec<u32>) -> Result<Self, BatchError> {
        let largest_tx_bytes = longest_part(ends.iter().copied(), data.len()).ok_or(BatchError)?;
        let tx_ids = TxId::of_each(parts(&data, ends.iter().copied()));
        Ok(Self {
            id: BatchId::of(&tx_ids),
            tx_count: ends.len() as u32,
            largest_tx_bytes,
            data,
            ends,
            tx_ids,
            gas: 0,
        })
    }

    pub fn from_txs<T: AsRef<[u8]>>(txs: &[T]) -> Result<Self, BatchError> {
        let mut data = Vec::with_capacity(txs.iter().map(|tx| tx.as_ref().len()).sum());
        let mut ends = Vec::with_capacity(txs.len());
        for tx in txs {
            data.extend_from_slice(tx.as_ref());
            ends.push(u32::try_from(data.len()).map_err(|_| BatchError)?);
        }
        Self::new(data.into(), ends)
    }

    /// The transactions of `batches`, one after another. It copies them, but does not hash them again.
    pub fn join<'a>(batches: impl IntoIterator<Item = &'a Self>) -> Result<Self, BatchError> {
        let (mut data, mut ends, mut tx_ids, mut gas) = (Vec::new(), Vec::new(), Vec::new(), 0_u64);
        for batch in batches {
            let start = data.len() as u32;
            data.extend_from_slice(&batch.data);
            u32::try_from(data.len()).map_err(|_| BatchError)?;
            ends.extend(batch.ends.iter().map(|end| start + end));
            tx_ids.extend_from_slice(&batch.tx_ids);
            gas = gas.saturating_add(batch.gas);
        }
        Ok(Self {
            id: BatchId::of(&tx_ids),
            tx_count: ends.len() as u32,
            largest_tx_bytes: longest_part(ends.iter().copied(), data.len()).ok_or(BatchError)?,
            data: data.into(),
            ends,
            tx_ids,
            gas,
        })
    }

    pub fn with_gas(self, gas: u64) -> Self {
        Self { gas, ..self }
    }

    /// What the application's check said that its transactions want, on a chain that limits gas.
    /// It is no part of the id, and no block records it.
    pub fn gas(&self) -> u64 {
        self.gas
    }

    /// A batch for simulations: it has a size, but no transactions to read. `filler` is any buffer
    /// of that size.
    #[cfg(feature = "cli")]
    pub fn mock(id: BatchId, tx_count: u32, filler: Bytes) -> Self {
        let largest_tx_bytes = (filler.len() as u32).div_ceil(tx_count.max(1));
        Self {
            id,
            tx_count,
            largest_tx_bytes,
            data: filler,
            ends: Vec::new(),
            tx_ids: Vec::new(),
            gas: 0,
        }
    }

    pub fn id(&self) -> BatchId {
        self.id
    }

    pub fn tx_count(&self) -> u32 {
        self.tx_count
    }

    pub fn tx_bytes(&self) -> usize {
        self.data.len()
    }

    pub fn largest_tx_bytes(&self) -> u32 {
        self.largest_tx_bytes
    }

    pub fn data(&self) -> &Bytes {
        &self.data
    }

    pub fn ends(&self) -> &[u32] {
        &self.ends
    }

    pub fn tx_ids(&self) -> &[TxId] {
        &self.tx_ids
    }

    pub fn txs(&self) -> impl Iterator<Item = &[u8]> {
        parts(&self.data, self.ends.iter().copied())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offsets_must_cut_all_bytes_into_non_empty_transactions() {
        let batch = |ends: &[u32]| Batch::new(Bytes::from_static(b"abcde"), ends.to_vec());
        assert_eq!(batch(&[2, 5]).unwrap().txs().collect::<Vec<_>>(), [&b"ab"[..], b"cde"]);
        for ends in [&[][..], &[2], &[2, 2, 5], &[3, 2, 5], &[2, 6]] {
            assert_eq!(batch(ends), Err(BatchError));
        }
    }
}
