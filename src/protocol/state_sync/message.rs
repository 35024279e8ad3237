//! What nodes say to each other about snapshots. Nothing here has been checked yet.

use std::io;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::Manifest;
use crate::chain::{Hash, Header, Height, IdentitySignature, NodeId};
use crate::protocol::{Control, Message};
use crate::topology::View;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum SnapshotMessage {
    /// Send an [`Offer`] for each snapshot that you hold.
    WantOffers,
    Offer(Arc<Offer>),
    Want(SnapshotPart),
    Anchor(Arc<Anchor>),
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Offer {
    pub manifest: Arc<Manifest>,
    /// The sender has checked each.
    pub vouchers: Vec<(NodeId, IdentitySignature)>,
}

/// What a peer can ask to have read from the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum SnapshotPart {
    /// Of the block at this height.
    Anchor(Height),
    Piece {
        snapshot: Hash,
        index: u32,
    },
}

/// A block's header, with the view that it names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Anchor {
    pub header: Arc<Header>,
    pub view: Arc<View>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    /// The manifest's id.
    pub snapshot: Hash,
    pub index: u32,
    /// The digest of `data`. As with a chunk, the receiving driver computes it.
    pub hash: Hash,
    pub data: Bytes,
}

/// A view's own encoding leaves out its settings, which its digest covers.
impl BorshSerialize for Anchor {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        (&self.header, &self.view, &self.view.params).serialize(writer)
    }
}

impl BorshDeserialize for Anchor {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        let (header, view, params): (_, View, _) = BorshDeserialize::deserialize_reader(reader)?;
        Ok(Self { header, view: Arc::new(View { params, ..view }) })
    }
}

impl From<SnapshotMessage> for Message {
    fn from(message: SnapshotMessage) -> Self {
        Control::Snapshots(message).into()
    }
}
