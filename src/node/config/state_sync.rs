//! What the table `[state_sync]` comes to, together with the retention.

use std::num::NonZeroU64;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Config;
use crate::node::snapshots::SnapshotPolicy;
use crate::protocol::state_sync::{SnapshotSchedule, Trust};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Snapshots {
    /// If the node prunes, or `snapshot_blocks` is set.
    Auto,
    On,
    Off,
}

impl Config {
    /// `None` if the node makes no snapshots.
    pub fn snapshot_policy(&self, max_block_bytes: u32) -> Option<SnapshotPolicy> {
        let (sync, storage) = (&self.state_sync, &self.storage);
        let bounds = [
            NonZeroU64::new(storage.retain_blocks).map(u64::from),
            NonZeroU64::new(storage.retain_bytes).map(|it| it.get() / u64::from(max_block_bytes)),
        ];
        let retained = bounds.into_iter().flatten().min();
        let every = NonZeroU64::new(sync.snapshot_blocks);
        let paced = || SnapshotSchedule::paced(retained.unwrap_or(u64::MAX));
        (sync.snapshots != Snapshots::Off).then(|| SnapshotPolicy {
            schedule: every.map_or_else(paced, SnapshotSchedule::Every),
            from_the_start: sync.snapshots == Snapshots::On
                || retained.is_some()
                || every.is_some(),
            kept: sync.snapshots_kept,
        })
    }
}

/// An empty text stands for no trusted block.
pub fn read_trust<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Trust>, D::Error> {
    let text = String::deserialize(input)?;
    let trust = (!text.trim().is_empty()).then(|| text.parse());
    trust.transpose().map_err(serde::de::Error::custom)
}

pub fn write_trust<S: Serializer>(trust: &Option<Trust>, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(&trust.map(|trust| trust.to_string()).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn snapshots_are_made_by_default_exactly_where_blocks_are_dropped() {
        let makes = |text| {
            let policy = Config::parse(text).unwrap().snapshot_policy(1000);
            policy.map(|policy| policy.from_the_start)
        };
        assert_eq!(makes(""), Some(false));
        for text in
            ["storage.retain_blocks = 9", "storage.retain_bytes = 9", "state_sync.snapshots = 'on'"]
        {
            assert_eq!(makes(text), Some(true), "{text}");
        }
        assert_eq!(makes("storage.retain_blocks = 9\nstate_sync.snapshots = 'off'"), None);
    }

    #[test]
    fn a_trusted_block_is_read_in_either_case_and_a_mistake_is_named() {
        let read = |text: String| {
            let config = Config::parse(&format!("state_sync.trust = '{text}'"));
            config
                .map(|it| it.state_sync.trust.map(|it| it.to_string()))
                .map_err(|it| it.to_string())
        };
        let id = "ab".repeat(32);
        assert_eq!(read(format!("7:{}", id.to_uppercase())), Ok(Some(format!("7:{id}"))));
        assert!(read(id.clone()).unwrap_err().contains("HEIGHT:BLOCK_ID"));
        assert!(read(format!("0:{id}")).unwrap_err().contains("HEIGHT:BLOCK_ID"));
        assert!(read("7:ab".into()).unwrap_err().contains("64 hexadecimal digits"));
    }
}
