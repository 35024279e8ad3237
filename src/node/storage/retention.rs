//! Which old blocks may go.

use crate::app::Saved;
use crate::chain::Height;
use crate::store::Catalog;

/// The most heights in a segment of the commit log. A restart goes through one segment.
const MAX_SEGMENT_HEIGHTS: u64 = 8192;

/// What a node keeps for peers that lag, when only its application asks for pruning.
const MIN_HEIGHTS_FOR_PEERS: u64 = 10_000;

/// The operator's limits. With neither, all is kept, unless the application asks otherwise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    /// The most bytes of blocks to keep.
    pub bytes: Option<u64>,
    /// How many of the latest heights to keep, at least.
    pub heights: Option<u64>,
}

impl Retention {
    /// Segments go whole, so each must be a small part of what is kept.
    pub fn segment_bytes(self, configured: u64) -> u64 {
        self.bytes.map_or(configured, |bytes| configured.min(bytes / 4))
    }

    pub fn segment_heights(self) -> u64 {
        self.heights.map_or(u64::MAX, |heights| heights / 4).clamp(1, MAX_SEGMENT_HEIGHTS)
    }

    /// The first height to keep. The last block always stays, and so does all that `saved` asks for.
    pub fn earliest(
        self,
        last: Height,
        saved: Saved,
        commits: &Catalog,
        bodies: &Catalog,
    ) -> Height {
        let by_bytes = self.bytes.map(|limit| {
            let segments = commits.segments();
            let too_large =
                |from: &Height| commits.bytes_from(*from) + bodies.bytes_from(*from) > limit;
            segments.get(segments.partition_point(too_large)).copied().unwrap_or(last)
        });
        let by_heights = self.heights.map(|heights| last.next().minus(heights));
        let by_app = saved.retain_height.map(|_| last.next().minus(MIN_HEIGHTS_FOR_PEERS));
        let wanted = by_bytes.max(by_heights).or(by_app).unwrap_or_default();
        let needed =
            Height(saved.height).next().min(Height(saved.retain_height.unwrap_or(u64::MAX)));
        wanted.min(needed).min(last)
    }
}
