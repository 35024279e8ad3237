//! What operators call each validator.

use std::collections::HashMap;

use crate::chain::{Bitmap, NodeId, ValidatorIndex};
use crate::text::visible;
use crate::topology::View;

/// A sentence names this many validators, and counts the rest.
const MAX_LISTED: usize = 10;

/// Each name is safe to print, and unlike every other.
#[derive(Clone, Debug, Default)]
pub struct Names {
    by_id: HashMap<NodeId, String>,
    by_index: HashMap<ValidatorIndex, NodeId>,
}

impl Names {
    /// Validators choose their names, so one that is blank or shared gets the start of the id.
    pub fn of(view: &View) -> Self {
        let shown = || view.iter().map(|(_, it)| (it.entry.id, visible(it.entry.name.trim())));
        let mut holders: HashMap<String, usize> = HashMap::new();
        shown().for_each(|(_, name)| *holders.entry(name).or_default() += 1);
        let unique = |(id, name): (NodeId, String)| match holders[&name] {
            _ if name.is_empty() => (id, format!("{id:.8}")),
            1 if !name.contains('#') => (id, name),
            _ => (id, format!("{name}#{id:.8}")),
        };
        Self {
            by_id: shown().map(unique).collect(),
            by_index: view.iter().map(|(index, member)| (index, member.entry.id)).collect(),
        }
    }

    /// The start of the id, for a node that is no validator.
    pub fn of_id(&self, id: &NodeId) -> String {
        self.by_id.get(id).cloned().unwrap_or_else(|| format!("{id:.8}"))
    }

    pub fn at(&self, index: ValidatorIndex) -> String {
        self.by_index.get(&index).map_or_else(|| format!("validator {index}"), |id| self.of_id(id))
    }

    pub fn list(&self, validators: &Bitmap) -> String {
        in_words(validators.iter().map(|index| self.at(index)).collect())
    }
}

/// As in "a, b and c".
pub fn in_words(mut names: Vec<String>) -> String {
    if names.len() > MAX_LISTED {
        let others = names.split_off(MAX_LISTED - 1).len();
        names.push(format!("{others} others"));
    }
    match names.pop() {
        Some(last) if !names.is_empty() => format!("{} and {last}", names.join(", ")),
        last => last.unwrap_or_default(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::Blueprint;

    #[test]
    fn blank_shared_and_invisible_names_are_told_apart() {
        let mut genesis = Blueprint::new(5).mock_genesis();
        for (entry, name) in genesis.validators.iter_mut().zip(["a", " ", "b", "b", "a\u{200b}"]) {
            entry.name = name.into();
        }
        let id = |at: usize| format!("{:.8}", genesis.validators[at].id);
        let all = (0..5).map(ValidatorIndex).collect();
        assert_eq!(
            Names::of(&View::from_genesis(&genesis)).list(&all),
            format!(r"a, {}, b#{}, b#{} and a\u{{200b}}", id(1), id(2), id(3))
        );
    }

    #[test]
    fn a_long_list_is_cut_short() {
        assert!(
            in_words((0..300).map(|n| n.to_string()).collect()).ends_with("7, 8 and 291 others")
        );
    }
}
