//! The header: all of a block but its transactions.

use std::io;
use std::ops::Deref;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    Bitmap, BlockId, Body, ChunkSet, ConsensusParams, FIRST_RULES, Hash, Height, InstanceId,
    MAX_BLOCK_OPERATION_BYTES, MAX_BLOCK_OPERATIONS, MAX_VALIDATORS, Operation, ValidatorIndex,
    chunk_count,
};

pub const MAX_APP_HASH_BYTES: usize = 64;

/// The application's digest of its state.
pub type AppHash = Vec<u8>;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct HeaderFields {
    /// Of the rules, unless the genesis has later ones. It never falls.
    pub version: u8,
    pub height: Height,
    pub parent: BlockId,
    /// Who first proposed the block. It stays when another validator proposes it again.
    pub author: ValidatorIndex,
    /// Milliseconds since the Unix epoch by the author's clock, and later than the parent's.
    pub time_ms: u64,
    /// The digest of the network view in force at this height.
    pub view: Hash,
    /// The application's hash after the block `execution_lag` heights earlier.
    pub app_hash: AppHash,
    pub tx_count: u32,
    /// The sum of the transactions' lengths.
    pub tx_bytes: u32,
    /// The length of the encoded body; zero when there are no transactions.
    pub body_bytes: u32,
    pub chunk_hashes: Vec<Hash>,
    /// The validators whose votes have not reached the author lately, or that it has found slow.
    /// Its upper half holds a second list, the [`Self::relay_exceptions`].
    pub absent: Bitmap,
    pub operations: Vec<Operation>,
}

/// Where the second list of [`HeaderFields::absent`] starts. A view with more slots has no such list.
const SECOND_LIST: u16 = (MAX_VALIDATORS / 2) as u16;

impl HeaderFields {
    pub fn with_relay_exceptions(mut self, exceptions: &Bitmap, slot_count: usize) -> Self {
        if slot_count <= SECOND_LIST.into() {
            let shifted = exceptions.iter().map(|index| ValidatorIndex(index.0 + SECOND_LIST));
            self.absent.merge(&shifted.collect());
        }
        self
    }

    /// As a rule, a validator relays a block unless it is absent or suspended. For these it is the other
    /// way round. `slot_count` is that of the block's view.
    pub fn relay_exceptions(&self, slot_count: usize) -> Bitmap {
        let listed = self.absent.iter().filter(|_| slot_count <= SECOND_LIST.into());
        listed.filter_map(|bit| bit.0.checked_sub(SECOND_LIST).map(ValidatorIndex)).collect()
    }

    /// The fields that place `body` in the chain. The others are left blank.
    pub fn of(instance: InstanceId, author: ValidatorIndex, time_ms: u64, body: &Body) -> Self {
        Self {
            version: FIRST_RULES,
            height: instance.height,
            parent: instance.parent,
            author,
            time_ms,
            view: Hash([0; 32]),
            app_hash: AppHash::new(),
            tx_count: body.tx_count(),
            tx_bytes: body.tx_bytes() as u32,
            body_bytes: body.bytes().len() as u32,
            chunk_hashes: body.chunk_hashes().to_vec(),
            absent: Bitmap::default(),
            operations: Vec::new(),
        }
    }
}

/// A header together with its id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    id: BlockId,
    fields: HeaderFields,
}

impl Header {
    pub fn new(fields: HeaderFields) -> Self {
        Self { id: BlockId(Hash::tagged("duet/header/1", &fields).0), fields }
    }

    pub fn id(&self) -> BlockId {
        self.id
    }

    pub fn instance(&self) -> InstanceId {
        InstanceId { height: self.height, parent: self.parent }
    }

    pub fn all_chunks(&self) -> ChunkSet {
        ChunkSet::first(self.chunk_hashes.len())
    }

    /// The first version of the rules that has all its operations.
    pub fn operations_rules(&self) -> u8 {
        self.operations.iter().map(Operation::rules).max().unwrap_or(FIRST_RULES)
    }

    /// Whether its rules have its operations, and are no older than those of its parent.
    pub fn keeps_its_rules(&self, genesis_rules: u8, parent: Option<&Self>) -> bool {
        self.operations_rules() <= self.version.max(genesis_rules)
            && parent.is_none_or(|parent| parent.version <= self.version)
    }

    /// Whether the sizes fit each other and the chain's limits. Nothing is allocated for a block
    /// before this holds.
    pub fn is_well_formed(&self, params: &ConsensusParams) -> bool {
        let framing = Body::max_framing_bytes(self.tx_count as usize) as u64;
        let (tx_bytes, body_bytes) = (u64::from(self.tx_bytes), u64::from(self.body_bytes));
        self.version >= FIRST_RULES
            && self.app_hash.len() <= MAX_APP_HASH_BYTES
            && self.operations.len() <= MAX_BLOCK_OPERATIONS
            && self.operations.iter().map(Operation::encoded_bytes).sum::<usize>()
                <= MAX_BLOCK_OPERATION_BYTES
            && self.tx_count <= params.max_block_txs
            && self.tx_bytes <= params.max_block_bytes
            && (self.tx_count == 0) == (self.body_bytes == 0)
            && (tx_bytes..=tx_bytes + framing).contains(&body_bytes)
            && self.chunk_hashes.len() == chunk_count(self.body_bytes as usize)
    }
}

impl Deref for Header {
    type Target = HeaderFields;

    fn deref(&self) -> &HeaderFields {
        &self.fields
    }
}

impl BorshSerialize for Header {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        self.fields.serialize(writer)
    }
}

impl BorshDeserialize for Header {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        HeaderFields::deserialize_reader(reader).map(Self::new)
    }
}
