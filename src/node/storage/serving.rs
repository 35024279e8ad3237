//! The thread that reads committed blocks for peers that are catching up.

use super::thread::{Inbox, Output, Shared, groups};
use super::{Reader, StorageError};
use crate::chain::Height;
use crate::protocol::{Chunk, Control, Event, LinkId, Message, Part};
use crate::store::Commit;

pub fn serve_peers(
    shared: &Shared,
    inbox: &Inbox<(LinkId, Height, Part)>,
) -> Result<(), StorageError> {
    for (link, height, part) in groups(inbox).flatten() {
        let (messages, bytes) = match shared.reader.entry(height)? {
            Some(commit) => read_part(&shared.reader, commit, part)?,
            None => (Vec::new(), 0),
        };
        for message in messages {
            (shared.sink)(Output::Send { link, message });
        }
        shared.emit(Event::Served { link, bytes });
    }
    Ok(())
}

/// Returns the messages, and the bytes that were read for them.
fn read_part(
    reader: &Reader,
    commit: Commit,
    part: Part,
) -> Result<(Vec<Message>, usize), StorageError> {
    let Commit { block: stored, certificate, results } = commit;
    match part {
        Part::Commit => {
            Ok((vec![Control::Commit { header: stored.header, certificate }.into()], results.len()))
        }
        Part::Chunks { block, chunks } if block == stored.header.id() => {
            let read = reader.bodies.chunks(&stored, chunks);
            let chunks = reader.unless_dropped(stored.header.height, read)?.unwrap_or_default();
            let bytes: usize = chunks.iter().map(|(_, _, data)| data.len()).sum();
            let message = |(index, hash, data)| Message::Chunk(Chunk { block, index, hash, data });
            Ok((chunks.into_iter().map(message).collect(), results.len() + bytes))
        }
        Part::Chunks { .. } => Ok((Vec::new(), results.len())),
    }
}
