//! The bytes of a [`Message`]. The link adds a length in front, and agrees on the version once.
//!
//! A frame is a Borsh-encoded [`Head`], then the raw bytes of the chunk or the transactions, if any.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::state_sync::Piece;
use super::{Chunk, Control, Lane, Message};
use crate::chain::{Batch, BatchError, BlockId, Body, ConsensusParams, Hash, Height, chunk_bytes};

pub const WIRE_VERSION: u16 = 1;

/// The most transactions in one batch.
pub const MAX_BATCH_TXS: usize = 16_384;

/// Drivers cut submissions into batches of at most this size, unless one transaction is larger.
const BATCH_BYTES: usize = 256_000;

/// Over the largest proposal, and over a vote from each of the most validators that a view holds.
const MAX_CONTROL_BYTES: usize = 512 * 1024;

const CONTROL_TAG: u8 = 0;

#[derive(BorshSerialize, BorshDeserialize)]
enum Head {
    Control(Control),
    Chunk {
        block: BlockId,
        index: u8,
    },
    Forward {
        deadline: Option<Height>,
        ends: Vec<u32>,
    },
    /// A `Forward` on a chain that limits gas.
    Metered {
        deadline: Option<Height>,
        ends: Vec<u32>,
        gas: u64,
    },
    Piece {
        snapshot: Hash,
        index: u32,
    },
}

#[derive(Debug, thiserror::Error)]
pub enum WireError {
    #[error("a message does not decode: {0}")]
    Malformed(#[from] std::io::Error),
    #[error("a message has bytes after its end")]
    TrailingBytes,
    #[error("a metered batch has no gas")]
    NoGas,
    #[error("a batch holds over {MAX_BATCH_TXS} transactions")]
    TooManyTxs,
    #[error(transparent)]
    Batch(#[from] BatchError),
}

/// The most bytes that a driver puts in a batch of several transactions, and the most transactions.
pub fn batch_limits(params: &ConsensusParams) -> (usize, usize) {
    (
        BATCH_BYTES.min(params.max_block_bytes as usize),
        MAX_BATCH_TXS.min(params.max_block_txs as usize),
    )
}

/// The longest frame that a correct peer sends on `lane`.
pub fn max_frame_bytes(lane: Lane, params: &ConsensusParams) -> usize {
    match lane {
        Lane::Control => MAX_CONTROL_BYTES,
        Lane::Bulk => {
            let body_bytes = params.max_block_bytes as usize
                + Body::max_framing_bytes(params.max_block_txs as usize);
            let batch_bytes = BATCH_BYTES.max(params.max_tx_bytes as usize) + 4 * MAX_BATCH_TXS;
            chunk_bytes(body_bytes).max(batch_bytes) + 64
        }
    }
}

impl Message {
    /// Appends the frame's head to `head`, and returns the bytes that follow it, without copying them.
    pub fn encode(&self, head: &mut Vec<u8>) -> std::io::Result<Bytes> {
        match self {
            Self::Control(control) => (CONTROL_TAG, control).serialize(head).map(|()| Bytes::new()),
            Self::Chunk(Chunk { block, index, data, .. }) => {
                Head::Chunk { block: *block, index: *index }.serialize(head).map(|()| data.clone())
            }
            Self::Forward { deadline, batch } => {
                let (deadline, ends) = (*deadline, batch.ends().to_vec());
                match batch.gas() {
                    0 => Head::Forward { deadline, ends }.serialize(head)?,
                    gas => Head::Metered { deadline, ends, gas }.serialize(head)?,
                }
                Ok(batch.data().clone())
            }
            Self::Piece(Piece { snapshot, index, data, .. }) => {
                Head::Piece { snapshot: *snapshot, index: *index }
                    .serialize(head)
                    .map(|()| data.clone())
            }
        }
    }

    /// Decodes one frame, and hashes its chunk or its transactions.
    pub fn decode(frame: Bytes) -> Result<Self, WireError> {
        let mut rest = &frame[..];
        let head = Head::deserialize(&mut rest)?;
        let data = frame.slice_ref(rest);
        match head {
            Head::Control(control) if data.is_empty() => Ok(Self::Control(control)),
            Head::Control(_) => Err(WireError::TrailingBytes),
            Head::Chunk { block, index } => {
                Ok(Self::Chunk(Chunk { block, index, hash: Hash::of(&data), data }))
            }
            Head::Forward { deadline, ends } => Self::forward(deadline, data, ends, 0),
            Head::Metered { gas: 0, .. } => Err(WireError::NoGas),
            Head::Metered { deadline, ends, gas } => Self::forward(deadline, data, ends, gas),
            Head::Piece { snapshot, index } => {
                Ok(Self::Piece(Piece { snapshot, index, hash: Hash::of(&data), data }))
            }
        }
    }

    fn forward(
        deadline: Option<Height>,
        data: Bytes,
        ends: Vec<u32>,
        gas: u64,
    ) -> Result<Self, WireError> {
        if ends.len() > MAX_BATCH_TXS {
            return Err(WireError::TooManyTxs);
        }
        Ok(Self::Forward { deadline, batch: Arc::new(Batch::new(data, ends)?.with_gas(gas)) })
    }

    /// The length of the frame that [`Self::encode`] makes, or would make of a mock's real twin.
    pub fn frame_bytes(&self) -> usize {
        1 + match self {
            Self::Control(control) => borsh::object_length(control).unwrap_or(MAX_CONTROL_BYTES),
            Self::Chunk(chunk) => size_of::<BlockId>() + 1 + chunk.data.len(),
            Self::Piece(piece) => size_of::<Hash>() + 4 + piece.data.len(),
            Self::Forward { deadline, batch } => {
                let gas_bytes = if batch.gas() > 0 { 8 } else { 0 };
                deadline.map_or(1, |_| 9)
                    + gas_bytes
                    + 4
                    + 4 * batch.tx_count() as usize
                    + batch.tx_bytes()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples() -> Vec<Message> {
        let data = Bytes::from_static(b"chunk");
        vec![
            Control::Invite { height: Height(7), bytes: 9 }.into(),
            Message::Piece(Piece {
                snapshot: Hash([5; 32]),
                index: 6,
                hash: Hash::of(&data),
                data: data.clone(),
            }),
            Message::Chunk(Chunk {
                block: BlockId([3; 32]),
                index: 4,
                hash: Hash::of(&data),
                data,
            }),
            Message::Forward {
                deadline: Some(Height(2)),
                batch: Arc::new(Batch::from_txs(&["a=1", "b"]).unwrap()),
            },
            Message::Forward {
                deadline: None,
                batch: Arc::new(Batch::from_txs(&["c"]).unwrap().with_gas(5)),
            },
        ]
    }

    fn frame(message: &Message) -> Vec<u8> {
        let mut frame = Vec::new();
        let tail = message.encode(&mut frame).unwrap();
        [&frame[..], &tail].concat()
    }

    #[test]
    fn a_message_survives_the_wire_at_its_stated_length() {
        for message in samples() {
            assert_eq!(frame(&message).len(), message.frame_bytes());
            assert_eq!(Message::decode(frame(&message).into()).unwrap(), message);
        }
    }

    #[test]
    fn a_message_has_one_encoding() {
        let metered = |gas| {
            let head = Head::Metered { deadline: None, ends: vec![1], gas };
            Message::decode([&borsh::to_vec(&head).unwrap()[..], b"a"].concat().into()).is_ok()
        };
        assert_eq!([5, 0].map(metered), [true, false]);

        let settings = |names: [&str; 2]| {
            let bytes = borsh::to_vec(&names.map(|name| (name, 1u32)).to_vec()).unwrap();
            crate::chain::Settings::try_from_slice(&bytes).is_ok()
        };
        assert_eq!([["a", "b"], ["b", "a"], ["a", "a"]].map(settings), [true, false, false]);
    }

    #[test]
    fn a_cut_frame_never_reads_as_the_whole_one() {
        for message in samples() {
            let frame = Bytes::from(frame(&message));
            for length in 0..frame.len() {
                assert_ne!(Message::decode(frame.slice(..length)).ok().as_ref(), Some(&message));
            }
        }
    }
}
