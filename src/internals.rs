//! What the fuzz targets and the benchmarks reach into. None of it is part of the API: any release
//! may change it.

pub use crate::chain::{
    Batch, BlockId, Body, ChainId, ConsensusParams, Hash, Header, HeaderFields, Height, InstanceId,
    MockKeys, Params, Profile, Signer, ValidatorIndex,
};
pub use crate::chain::{Bls, Keys, TxId, Verifier, chunk_bytes};
pub use crate::node::rpc::bulk::append_tx;
pub use crate::node::rpc::bulk::cutter::Cutter;
pub use crate::node::rpc::jsonrpc;
pub use crate::node::rpc::{Budget, FrameReader};
pub use crate::node::storage::BlockResults;
pub use crate::protocol::{Action, Chunk, Control, Limits, Message, batch_limits};
pub use crate::sim::{Hooks, HostId, HostSpec, Model, Outbox, World, WorldSpec};
pub use crate::store::{Bodies, BodyLog, CommitLog, Folder, IdLog, Log, OsDisk, Root, VoteLog};
pub use crate::topology::{Blueprint, Membership, Plan, View};
