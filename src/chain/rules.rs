//! The version of the rules, which the validators raise by agreement.
//!
//! | version | adds |
//! |---|---|
//! | 1 | |
//! | 2 | the requests that change settings and replace keys; a header's relay exceptions; shortest paths for small blocks |
//!
//! The rules at a height are the higher of the genesis's and of its header's `version`, which never
//! falls. A vote for new rules is an approval that every build records alike, and changes nothing by
//! itself. So a build that lacks the rules stops at the first header that names them, and all that it
//! has stored until then is right.

use super::{Height, NodeId, Power, ValidatorUpdate};

pub const FIRST_RULES: u8 = 1;
/// The last version that this build knows.
pub const LATEST_RULES: u8 = 2;

/// With the version as its last byte, this is an id that nobody has the key of.
const SUBJECT: &[u8; 31] = b"duet/rules/1\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

/// One validator's consent to the rules of `version`, from a height on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Upgrade {
    pub version: u8,
    /// Height 0 takes the consent back.
    pub from: Height,
}

impl Upgrade {
    /// The vote that an approval stands for, if it is one.
    pub fn of(update: &ValidatorUpdate) -> Option<Self> {
        let [subject @ .., version] = &update.id.0;
        (subject == SUBJECT).then_some(Self { version: *version, from: Height(update.power.0) })
    }

    pub fn as_update(self) -> ValidatorUpdate {
        let id = NodeId(std::array::from_fn(|at| *SUBJECT.get(at).unwrap_or(&self.version)));
        ValidatorUpdate { id, power: Power(self.from.0) }
    }
}
