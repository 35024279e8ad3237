//! Who votes at a height, and with what weight.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Bitmap, NodeId, Power, ValidatorIndex, VoteKey};

/// The most slots in a view.
pub const MAX_VALIDATORS: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Validator {
    pub id: NodeId,
    pub vote_key: VoteKey,
    pub power: Power,
}

/// The validators of one view, by slot. A slot is empty after its validator has left.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Validators {
    slots: Vec<Option<Validator>>,
    total: Power,
}

impl Validators {
    /// The most power that a view may hold in all. It is CometBFT's bound, and keeps every sum exact.
    pub const MAX_TOTAL_POWER: Power = Power(i64::MAX as u64 / 8);

    pub fn new(slots: Vec<Option<Validator>>) -> Self {
        let total = slots.iter().flatten().map(|validator| validator.power).sum();
        Self { slots, total }
    }

    pub fn get(&self, index: ValidatorIndex) -> Option<&Validator> {
        self.slots.get(index.get())?.as_ref()
    }

    pub fn index_of(&self, id: &NodeId) -> Option<ValidatorIndex> {
        self.iter().find(|(_, validator)| validator.id == *id).map(|(index, _)| index)
    }

    pub fn iter(&self) -> impl Iterator<Item = (ValidatorIndex, &Validator)> {
        (0..)
            .zip(&self.slots)
            .filter_map(|(index, slot)| Some((ValidatorIndex(index), slot.as_ref()?)))
    }

    /// One more than the highest index, empty slots included.
    pub fn slot_count(&self) -> usize {
        self.slots.len()
    }

    pub fn total_power(&self) -> Power {
        self.total
    }

    pub fn power(&self, index: ValidatorIndex) -> Power {
        self.get(index).map_or(Power(0), |validator| validator.power)
    }

    pub fn power_of(&self, set: &Bitmap) -> Power {
        set.iter().map(|index| self.power(index)).sum()
    }

    /// More than two thirds of the total.
    pub fn is_quorum(&self, power: Power) -> bool {
        #[cfg(test)]
        let power = power + Power(crate::planted::is(crate::planted::Bug::SmallQuorum).into());
        power.is_quorum_of(self.total)
    }

    /// More than a third of the total, so some of it is correct.
    pub fn includes_a_correct_one(&self, power: Power) -> bool {
        3 * u128::from(power.0) > u128::from(self.total.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thresholds_are_strict_and_weighted() {
        let slot = |power| {
            Some(Validator { id: NodeId([0; 32]), vote_key: VoteKey([0; 48]), power: Power(power) })
        };
        let validators = Validators::new(vec![slot(6), None, slot(2), slot(1)]);
        let power =
            |set: &[u16]| validators.power_of(&set.iter().copied().map(ValidatorIndex).collect());
        assert!(!validators.is_quorum(power(&[0, 1, 7])));
        assert!(validators.is_quorum(power(&[0, 3])));
        assert!(!validators.includes_a_correct_one(power(&[2, 3])));
        assert!(validators.includes_a_correct_one(power(&[0])));
    }
}
