//! What validators sign, hash and store: blocks, votes, certificates, the genesis and the keys.
//!
//! Everything that is signed or hashed is encoded with Borsh, behind a domain tag, so that another
//! language can rebuild the bytes. Block bodies alone use rkyv, to be read in place.

mod batch;
mod bitmap;
mod bls;
mod body;
mod chunk;
mod complaint;
mod crypto;
mod evidence;
mod genesis;
mod header;
mod ids;
mod imported;
#[cfg(feature = "cli")]
mod mock;
mod new_keys;
mod operation;
mod pairing;
mod params;
mod proposal;
mod record;
mod request;
mod rules;
mod settings;
mod tx_ids;
mod validators;
mod vote;

pub use batch::{Batch, BatchError};
pub use bitmap::Bitmap;
pub use bls::{Bls, Keys};
pub use body::{BODY_ALIGNMENT, Body, BodyBuffer};
pub use chunk::{ChunkSet, chunk_bytes, chunk_count, chunk_range};
pub use complaint::{Complaint, SignedComplaint};
pub use crypto::{IdentitySignature, Signature, Signer, Verifier, VoteKey};
pub use evidence::Evidence;
pub use genesis::{Entry, Genesis, Link};
#[cfg(feature = "cli")]
pub use genesis::{FIRST_GENESIS_VERSION, GENESIS_VERSION};
pub use header::{AppHash, Header, HeaderFields, MAX_APP_HASH_BYTES};
pub use ids::{
    BatchId, BlockId, ChainId, Hash, Height, NodeId, Power, Round, TxId, ValidatorIndex,
};
pub use imported::{AppParams, BlockLimits, Imported};
#[cfg(feature = "cli")]
pub use mock::{MockKeys, MockVerifier};
pub use new_keys::NewKeys;
pub use operation::{MAX_BLOCK_OPERATION_BYTES, MAX_BLOCK_OPERATIONS, Operation, ValidatorUpdate};
#[cfg(feature = "cli")]
pub use params::Profile;
pub use params::{ConsensusParams, Dissemination, Params, RingOrder, TopologyParams};
pub use proposal::{Proposal, ProposalClaim};
pub use record::Record;
pub use request::{Request, SignedRequest};
pub use rules::{FIRST_RULES, LATEST_RULES, Upgrade};
pub use settings::Settings;
pub use validators::{MAX_VALIDATORS, Validator, Validators};
pub use vote::{Certificate, Certified, InstanceId, Subject, Vote, VoteKind};
