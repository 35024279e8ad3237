//! What the node tells an application. Its own tests can start from the defaults, and set fields.

use crate::chain::{Imported, TxId};

/// A validator, as an application knows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Validator {
    /// Its Ed25519 public key.
    pub id: [u8; 32],
    pub power: u64,
}

/// What the genesis says to the application.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ChainStart<'a> {
    pub chain_id: &'a str,
    /// Milliseconds since the Unix epoch.
    pub time_ms: u64,
    pub validators: &'a [Validator],
    /// The most transaction bytes in a block.
    pub max_block_bytes: u32,
    /// The genesis's `app_state`.
    pub app_state: &'a str,
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the ABCI client reads it"))]
    pub(crate) imported: Option<&'a Imported>,
}

/// A decided block. Every field is the same on all nodes.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Block<'a> {
    pub height: u64,
    pub id: [u8; 32],
    /// Milliseconds since the Unix epoch. It rises with every block.
    pub time_ms: u64,
    /// The Ed25519 public key of the block's author.
    pub proposer: [u8; 32],
    /// The block's transactions, less the duplicates that the node skips.
    pub txs: &'a [Tx<'a>],
    /// The validators at the height before; none at height 1.
    pub voters: &'a [Voter],
    pub misbehaviour: &'a [Misbehaviour],
    /// The digest of the next height's view, which has its validators. A chain whose genesis is of
    /// version 1 does not give it.
    pub next_view: Option<[u8; 32]>,
}

/// A block that is not decided yet.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Proposal<'a> {
    pub height: u64,
    /// `None` while the block is being prepared.
    pub id: Option<[u8; 32]>,
    /// Milliseconds since the Unix epoch.
    pub time_ms: u64,
    /// The Ed25519 public key of the block's author.
    pub proposer: [u8; 32],
    pub txs: &'a [&'a [u8]],
    /// The validators at the height before; none at height 1.
    pub voters: &'a [Voter],
    pub misbehaviour: &'a [Misbehaviour],
    /// As in [`Block`].
    pub next_view: Option<[u8; 32]>,
}

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tx<'a> {
    pub bytes: &'a [u8],
    /// The first 128 bits of the BLAKE3 digest of `bytes`.
    pub id: [u8; 16],
}

impl<'a> Tx<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, id: TxId::of(bytes).0 }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Voter {
    pub validator: Validator,
    /// The block's author says that this validator's votes have not reached it lately, or finds it
    /// slow. On an imported chain, validators with over half of the power say that it does not vote.
    pub absent: bool,
}

/// A proven offence. Each is reported once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Misbehaviour {
    pub kind: MisbehaviourKind,
    /// The offender's Ed25519 public key.
    pub offender: [u8; 32],
    /// The offender's power, and that of all validators, at `height`.
    pub power: u64,
    pub total_power: u64,
    pub height: u64,
    /// Milliseconds since the Unix epoch.
    pub time_ms: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MisbehaviourKind {
    #[default]
    DuplicateVote,
    DuplicateProposal,
}
