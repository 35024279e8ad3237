//! Verifying evidence, and remembering the offences that it proved.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::voters::{self, SetFrom};
use crate::chain::{ChainId, Evidence, Header, Height, NodeId, Power, Validators, Verifier};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MisbehaviourKind {
    DuplicateVote,
    DuplicateProposal,
}

/// A proven offence. The powers and the time are those at `height`, where it took place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Misbehaviour {
    pub kind: MisbehaviourKind,
    pub offender: NodeId,
    pub power: Power,
    pub total_power: Power,
    pub height: Height,
    pub time_ms: u64,
}

/// The validator sets, block times and offences of the last [`Evidence::MAX_AGE_HEIGHTS`].
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct Offences {
    #[borsh(serialize_with = "voters::write", deserialize_with = "voters::read")]
    voters: Vec<SetFrom>,
    /// The latest block's time first.
    times_ms: VecDeque<u64>,
    /// A validator offends at most once at a height, however many things it signs.
    judged: BTreeSet<(Height, NodeId)>,
}

impl Offences {
    pub fn new(validators: Validators) -> Self {
        let voters = vec![(Height(0), Arc::new(validators))];
        Self { voters, times_ms: VecDeque::new(), judged: BTreeSet::new() }
    }

    pub fn push_set(&mut self, from: Height, validators: Validators) {
        if self.voters.last().is_none_or(|(_, last)| **last != validators) {
            self.voters.push((from, Arc::new(validators)));
        }
    }

    pub fn advance(&mut self, header: &Header) {
        let oldest = header.height.minus(Evidence::MAX_AGE_HEIGHTS);
        self.times_ms.push_front(header.time_ms);
        self.times_ms.truncate(Evidence::MAX_AGE_HEIGHTS as usize + 1);
        self.judged.retain(|(height, _)| *height >= oldest);
        super::forget_before(&mut self.voters, oldest);
    }

    pub fn validators_at(&self, height: Height) -> Option<&Validators> {
        super::in_force(&self.voters, height)
    }

    /// Whether `id` is a validator at any height that evidence can reach, or will be.
    pub fn remembers(&self, id: &NodeId) -> bool {
        self.voters.iter().rev().any(|(_, validators)| validators.index_of(id).is_some())
    }

    pub fn has_convicted(&self, id: &NodeId) -> bool {
        self.judged.iter().any(|(_, offender)| offender == id)
    }

    /// `now` is the height of the block that carries `evidence`.
    pub fn judge(
        &mut self,
        evidence: &Evidence,
        now: Height,
        chain: &ChainId,
        verifier: &dyn Verifier,
    ) -> Option<Misbehaviour> {
        let height = evidence.height();
        let time_ms = *self.times_ms.get(usize::try_from(now.minus(height.0).0).ok()?)?;
        let validators = super::in_force(&self.voters, height)?;
        let offender = *validators.get(evidence.offender())?;
        let proven = !self.judged.contains(&(height, offender.id))
            && evidence.holds(chain, validators, verifier);
        (proven && self.judged.insert((height, offender.id))).then(|| Misbehaviour {
            kind: match evidence {
                Evidence::Votes(_) => MisbehaviourKind::DuplicateVote,
                Evidence::Proposals { .. } => MisbehaviourKind::DuplicateProposal,
            },
            offender: offender.id,
            power: offender.power,
            total_power: validators.total_power(),
            height,
            time_ms,
        })
    }
}
