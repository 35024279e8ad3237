//! A snapshot's file and the notes of a join, against the digests that version 2 gave.

use std::fs;
use std::sync::Arc;

use super::staging::{Notes, Staging};
use crate::chain::{BlockId, Hash, Height, TxId};
use crate::node::snapshots::NodeState;
use crate::protocol::state_sync::{Manifest, Trust};

const DIGESTS: &str = include_str!("../../../tests/releases/2/snapshots.txt");

#[test]
fn the_files_of_state_sync_of_version_2_stay_as_they_are() {
    let data = tempfile::tempdir().unwrap();
    let (staging, mut bytes) = (Staging::new(data.path()), Vec::new());
    let line = |name: &str| {
        let digest = Hash::of(&fs::read(staging.dir.join(name)).unwrap());
        format!("{} {name}\n", hex::encode(digest.0))
    };
    NodeState { checkpoint: vec![1], ids: vec![TxId::of(b"a")] }.write(&mut bytes).unwrap();
    let (manifest, index) = Manifest::new(Height(2), 3, bytes.len() as u64, &[Hash::of(&bytes)]);
    let mut pieces = staging.open_pieces().unwrap();
    pieces.write(0, &bytes).and_then(|()| pieces.write(1, &index)).unwrap();
    staging.keep_notes(&Notes { anchor: None, snapshot: Some(manifest.id()) }).unwrap();
    let notes = line("fetching-notes");
    let trust = Trust { height: Height(4), block: BlockId([5; 32]) };
    staging.finish(pieces, Arc::new(manifest), Some(trust)).unwrap();
    assert_eq!([notes, line("fetched"), line("joined-by")].concat(), DIGESTS);
}
