//! How past sets of validators are stored: each as its differences from the one before.
//!
//! An application may change a power in every block, and each such block writes a checkpoint with
//! a thousand sets in it.

use std::io::{self, Read, Write};
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::chain::{Height, MAX_VALIDATORS, Power, Validator, ValidatorIndex, Validators};

/// A set, with its first height.
pub(super) type SetFrom = (Height, Arc<Validators>);

/// Over the heights that evidence reaches back and that a view can lie ahead, together.
const MAX_SETS: usize = 2048;

#[derive(BorshSerialize, BorshDeserialize)]
struct Step {
    from: Height,
    slot_count: u16,
    changes: Vec<(ValidatorIndex, Change)>,
}

#[derive(BorshSerialize, BorshDeserialize)]
enum Change {
    Holder(Option<Validator>),
    Power(Power),
}

fn change(before: Option<&Validator>, after: Option<&Validator>) -> Option<Change> {
    match (before, after) {
        _ if before == after => None,
        (Some(before), Some(after)) if Validator { power: after.power, ..*before } == *after => {
            Some(Change::Power(after.power))
        }
        _ => Some(Change::Holder(after.copied())),
    }
}

pub(super) fn write(sets: &[SetFrom], writer: &mut impl Write) -> io::Result<()> {
    let mut before = &Validators::new(Vec::new());
    let mut steps = Vec::new();
    for (from, after) in sets {
        let slot_count = after.slot_count() as u16;
        let changed = |slot| Some((slot, change(before.get(slot), after.get(slot))?));
        let changes = (0..slot_count).map(ValidatorIndex).filter_map(changed).collect();
        steps.push(Step { from: *from, slot_count, changes });
        before = after;
    }
    steps.serialize(writer)
}

pub(super) fn read(reader: &mut impl Read) -> io::Result<Vec<SetFrom>> {
    let steps = Vec::<Step>::deserialize_reader(reader)?;
    let mut slots: Vec<Option<Validator>> = Vec::new();
    let apply = |Step { from, slot_count, changes }| {
        slots.resize(Some(slot_count.into()).filter(|count| *count <= MAX_VALIDATORS)?, None);
        for (index, change) in changes {
            let slot = slots.get_mut(index.get())?;
            match change {
                Change::Holder(holder) => *slot = holder,
                Change::Power(power) => slot.as_mut()?.power = power,
            }
        }
        Some((from, Arc::new(Validators::new(slots.clone()))))
    };
    let sets = (steps.len() <= MAX_SETS).then(|| steps.into_iter().map(apply).collect());
    sets.flatten().ok_or_else(|| io::Error::other("its past validators do not add up"))
}
