//! Cuts a stream of length-prefixed transactions into batches, copying each byte once.

use bytes::Bytes;

use super::{Stop, StopKind};
use crate::chain::{Batch, ConsensusParams};
use crate::protocol::batch_limits;

pub const PREFIX_BYTES: usize = 4;

pub struct Cutter {
    batch_bytes: usize,
    batch_txs: usize,
    max_tx_bytes: usize,
    prefix: Vec<u8>,
    /// The bytes that the current transaction still lacks; zero between transactions.
    missing_bytes: usize,
    data: Vec<u8>,
    ends: Vec<u32>,
    whole_txs: u64,
}

impl Cutter {
    pub fn new(params: &ConsensusParams) -> Self {
        let (batch_bytes, batch_txs) = batch_limits(params);
        Self {
            batch_bytes,
            batch_txs,
            max_tx_bytes: params.max_tx_bytes as usize,
            prefix: Vec::with_capacity(PREFIX_BYTES),
            missing_bytes: 0,
            data: Vec::new(),
            ends: Vec::new(),
            whole_txs: 0,
        }
    }

    /// Consumes `input` until a batch is full, or to its end. The cuts depend on the stream alone,
    /// not on the pieces that it arrives in.
    pub fn cut(&mut self, input: &mut &[u8]) -> Result<Option<Batch>, Stop> {
        while !input.is_empty() {
            if self.missing_bytes > 0 {
                let bytes = take(input, self.missing_bytes);
                self.data.extend_from_slice(bytes);
                self.missing_bytes -= bytes.len();
                if self.missing_bytes == 0 {
                    self.ends.push(self.data.len() as u32);
                    self.whole_txs += 1;
                }
                continue;
            }
            self.prefix.extend_from_slice(take(input, PREFIX_BYTES - self.prefix.len()));
            let Ok(prefix) = self.prefix[..].try_into() else { break };
            self.prefix.clear();
            let length = self.checked(u32::from_le_bytes(prefix) as usize)?;
            let is_full =
                self.data.len() + length > self.batch_bytes || self.ends.len() == self.batch_txs;
            let batch = if is_full { self.rest() } else { None };
            if self.data.is_empty() {
                self.data.reserve_exact(self.batch_bytes.max(length));
            }
            self.missing_bytes = length;
            if batch.is_some() {
                return Ok(batch);
            }
        }
        Ok(None)
    }

    /// Takes the whole transactions that no batch has yet.
    pub fn rest(&mut self) -> Option<Batch> {
        let mut data = std::mem::take(&mut self.data);
        data.truncate(*self.ends.last()? as usize);
        // The mempool counts a batch by its length, so a small one must not keep a large buffer.
        let wasteful = data.len() < data.capacity() - data.capacity() / 8;
        let data = if wasteful { Bytes::copy_from_slice(&data) } else { data.into() };
        Batch::new(data, std::mem::take(&mut self.ends)).ok()
    }

    /// Whether the stream may end here.
    pub fn check_end(&self) -> Result<(), Stop> {
        if self.missing_bytes == 0 && self.prefix.is_empty() {
            return Ok(());
        }
        Err(self.stop(StopKind::Malformed, "is cut short by the end of the body"))
    }

    fn checked(&self, length: usize) -> Result<usize, Stop> {
        match (length, self.max_tx_bytes) {
            (0, _) => Err(self.stop(StopKind::Malformed, "is empty")),
            (length, limit) if length > limit => Err(self.stop(
                StopKind::TooLarge,
                &format!("claims {length} bytes, over the chain's limit of {limit}"),
            )),
            _ => Ok(length),
        }
    }

    fn stop(&self, kind: StopKind, complaint: &str) -> Stop {
        let message = format!(
            "transaction {} {complaint}; send each as its length in four little-endian bytes, then its bytes",
            self.whole_txs
        );
        Stop { kind, message }
    }
}

fn take<'a>(input: &mut &'a [u8], at_most: usize) -> &'a [u8] {
    let (taken, rest) = input.split_at(at_most.min(input.len()));
    *input = rest;
    taken
}

#[cfg(test)]
mod tests {
    use super::super::append_tx;
    use super::*;
    use crate::chain::Params;

    /// Batches hold 10 bytes or 3 transactions. Returns their contents, and the error if any.
    fn cut(body: &[u8], piece_bytes: usize) -> (Vec<String>, Option<Stop>) {
        let mut cutter = Cutter::new(&ConsensusParams {
            max_block_bytes: 10,
            max_block_txs: 3,
            max_tx_bytes: 10,
            ..Params::default().consensus
        });
        let mut batches = Vec::new();
        let outcome = body.chunks(piece_bytes).try_for_each(|mut piece| {
            while let Some(batch) = cutter.cut(&mut piece)? {
                batches.push(batch);
            }
            Ok(())
        });
        let stop = outcome.and_then(|()| cutter.check_end()).err();
        batches.extend(cutter.rest());
        let show = |batch: &Batch| String::from_utf8(batch.txs().collect::<Vec<_>>().join(&b' '));
        (batches.iter().map(|batch| show(batch).unwrap()).collect(), stop)
    }

    fn body(txs: &[&str]) -> Vec<u8> {
        let mut body = Vec::new();
        txs.iter().for_each(|tx| append_tx(&mut body, tx.as_bytes()));
        body
    }

    #[test]
    fn the_cuts_obey_both_limits_however_the_body_arrives() {
        let body = body(&["a", "b", "c", "dddddd", "eeee", "f", "gggggggggg"]);
        for piece_bytes in 1..=body.len() {
            let (batches, stop) = cut(&body, piece_bytes);
            assert_eq!(batches, ["a b c", "dddddd eeee", "f", "gggggggggg"]);
            assert_eq!(stop, None);
        }
    }

    #[test]
    fn a_fault_is_named_and_the_transactions_before_it_are_kept() {
        let whole = body(&["a", "bbb"]);
        for (body, kind) in [
            (&body(&["a", "", "c"])[..], StopKind::Malformed),
            (&body(&["a", "eleven bytes"]), StopKind::TooLarge),
            (&whole[..whole.len() - 1], StopKind::Malformed),
            (&whole[..7], StopKind::Malformed),
        ] {
            let (batches, stop) = cut(body, 3);
            let stop = stop.unwrap();
            assert_eq!((batches, stop.kind), (vec!["a".to_owned()], kind));
            assert!(stop.message.starts_with("transaction 1 "));
        }
    }
}
