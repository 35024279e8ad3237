//! What the membership state holds about a validator beyond the view. Changing it makes no view.

use std::collections::BTreeMap;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::backoff::Backoff;
use crate::chain::{Bitmap, Height, ValidatorIndex};
use crate::topology::View;

/// The round trips that one node has reported, in µs, by the far end.
pub(super) type Claims = BTreeMap<ValidatorIndex, u32>;

/// One for each member of the latest view.
pub(super) type Records = BTreeMap<ValidatorIndex, Arc<Record>>;

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct Record {
    /// The block that admitted it. Requests that it signed earlier do not count.
    pub admitted: Height,
    /// The first height at which its present standing is in force.
    pub standing_from: Height,
    /// When it was first suspended, if it has authored no block since.
    pub away_since_ms: Option<u64>,
    pub suspensions: Backoff,
    /// Spaces out the changes to its address, its keys and its visible links, each of which makes a view.
    pub settings: Backoff,
    /// The last block that it authored, and whom that block listed as absent.
    pub liveness_report: Option<(Height, Bitmap)>,
    pub claims: Arc<Claims>,
    pub visible_links: Option<u16>,
}

/// A genesis validator with a hidden link is limited to the visible links that it has.
pub(super) fn of_founders(view: &View) -> Records {
    let mut counts = vec![(0, false); view.members.len()];
    for link in &view.links {
        for end in link.between {
            if let Some((visible, hides)) = counts.get_mut(end.get()) {
                *visible += u16::from(!link.hidden);
                *hides |= link.hidden;
            }
        }
    }
    let record = |(visible, hides): (u16, bool)| Record {
        visible_links: hides.then_some(visible),
        ..Record::default()
    };
    view.iter().map(|(index, _)| (index, Arc::new(record(counts[index.get()])))).collect()
}

pub(super) fn edit(records: &mut Records, index: ValidatorIndex) -> &mut Record {
    Arc::make_mut(records.entry(index).or_default())
}
