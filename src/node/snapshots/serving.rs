//! The thread that reads snapshots for peers. Blocks have another, so they never wait for it.

use std::sync::Arc;

use super::Shelf;
use crate::chain::{Hash, Height};
use crate::node::storage::{Inbox, Output, Shared, StorageError};
use crate::protocol::state_sync::{Anchor, Piece, SnapshotMessage, SnapshotPart};
use crate::protocol::{Event, Lane, LinkId, Message, max_frame_bytes};

pub fn serve_snapshots(
    shared: &Shared,
    inbox: &Inbox<(LinkId, SnapshotPart)>,
    shelf: &Shelf,
) -> Result<(), StorageError> {
    while let Ok(Some((link, part))) = inbox.recv() {
        let message = match part {
            SnapshotPart::Anchor(height) => anchor(shared, height)?,
            SnapshotPart::Piece { snapshot, index } => piece(shared, shelf, snapshot, index),
        };
        if let Some(message) = message {
            (shared.sink)(Output::Send { link, message });
        }
    }
    Ok(())
}

/// A view that does not fit in a frame is not sent.
fn anchor(shared: &Shared, height: Height) -> Result<Option<Message>, StorageError> {
    let Some((header, _)) = shared.reader.commit(height)? else { return Ok(None) };
    let anchor = shared.reader.view(height)?.map(|view| Anchor { header, view });
    let message = anchor.map(|anchor| Message::from(SnapshotMessage::Anchor(Arc::new(anchor))));
    let limit = max_frame_bytes(Lane::Control, &shared.params.consensus);
    Ok(message.filter(|message| message.frame_bytes() <= limit))
}

fn piece(shared: &Shared, shelf: &Shelf, snapshot: Hash, index: u32) -> Option<Message> {
    let file = shelf.borrow(snapshot).filter(|file| index < file.manifest.pieces())?;
    match file.piece(index) {
        // The digest is not sent, and the peer checks the piece in any case.
        Ok(data) => {
            Some(Message::Piece(Piece { snapshot, index, hash: Hash([0; 32]), data: data.into() }))
        }
        Err(error) => {
            let removed = shelf.discard(&file).is_ok();
            tracing::warn!(file = %file.path.display(), %error, removed, "cannot read a snapshot");
            shared.emit(Event::Snapshots(shelf.manifests()));
            None
        }
    }
}
