//! Counting the votes for new rules. They are stored as approvals, and make no view.

use super::Membership;
use crate::chain::{Height, NodeId, Power, Upgrade, ValidatorUpdate};

/// A version of the rules, and who consents to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UpgradeMotion {
    pub version: u8,
    pub approvers: Vec<NodeId>,
    /// The approvers' power in the latest view.
    pub approved: Power,
    /// The first height that over two thirds of the power consent to.
    pub from: Option<Height>,
}

impl Membership {
    /// Lowest version first. Only the votes in blocks dated up to `until_ms` count.
    pub fn upgrades(&self, until_ms: u64) -> Vec<UpgradeMotion> {
        let (view, total) = (self.latest_view(), self.latest_view().total_power());
        let subject = |version| Upgrade { version, from: Height(0) }.as_update().id;
        let mut motions = Vec::new();
        for (&id, votes) in self.pending.approvals.range(subject(0)..=subject(u8::MAX)) {
            let mut votes: Vec<_> = (votes.iter().filter(|(_, (_, at_ms))| *at_ms <= until_ms))
                .filter_map(|(voter, &(power, _))| {
                    Some((
                        Upgrade::of(&ValidatorUpdate { id, power })?,
                        &view.member(*voter)?.entry,
                    ))
                })
                .collect();
            votes.sort_by_key(|(upgrade, _)| upgrade.from);
            let Some(&(Upgrade { version, .. }, _)) = votes.first() else { continue };
            let mut motion =
                UpgradeMotion { version, approvers: Vec::new(), approved: Power(0), from: None };
            for (upgrade, voter) in votes {
                motion.approvers.push(voter.id);
                motion.approved += voter.power;
                if motion.approved.is_quorum_of(total) {
                    motion.from.get_or_insert(upgrade.from);
                }
            }
            motions.push(motion);
        }
        motions
    }
}
