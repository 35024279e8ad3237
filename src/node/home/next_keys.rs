//! The keys that wait in a home to take over its validator's seat.

use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::Home;
use crate::chain::{Keys, Signer};
use crate::topology::View;

/// Ends a run, so that the next one loads the new keys.
#[derive(Debug, thiserror::Error)]
#[error("this validator's new keys are in force; start the node again, and it signs with them")]
pub struct KeysReplaced;

impl Home {
    pub fn next_key_path(&self) -> PathBuf {
        self.dir.join("keys.next.json")
    }

    pub fn read_next_keys(&self) -> Result<Option<Keys>> {
        let path = self.next_key_path();
        path.exists().then(|| super::read_key_file(&path)?.keys()).transpose()
    }

    pub fn next_keys_hold_a_seat(&self, view: &View) -> bool {
        let keys = self.read_next_keys().inspect_err(|error| tracing::warn!("{error:#}"));
        keys.ok().flatten().is_some_and(|keys| has_seat(&keys, view))
    }

    /// The old keys are gone with this, in one step.
    pub fn adopt_next_keys(&self) -> Result<()> {
        let (next, present) = (self.next_key_path(), self.key_path());
        fs::rename(&next, &present)
            .and_then(|()| File::open(&self.dir)?.sync_all())
            .with_context(|| format!("cannot rename {} to {}", next.display(), present.display()))
    }
}

pub fn has_seat(keys: &Keys, view: &View) -> bool {
    let wanted = (keys.id(), keys.vote_key());
    view.iter().any(|(_, member)| (member.entry.id, member.entry.vote_key) == wanted)
}
