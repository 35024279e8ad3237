//! The bytes of the membership state. It is written in the lowest version that can hold it, so a
//! chain that uses nothing new stays readable for older builds.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::Membership;
use super::keys::FirstIds;
use super::settings::SettingVotes;
use crate::chain::{NewKeys, Params, ValidatorIndex};

const FIRST_VERSION: u8 = 1;
/// The same fields, of a chain whose application alone decides power.
const APP_OWNS_POWER_VERSION: u8 = 2;
/// The same fields, then whether the application decides power, then an [`Extension`].
pub(super) const EXTENDED_VERSION: u8 = 3;

/// What changes of settings and of keys add.
#[derive(Default, PartialEq, BorshSerialize, BorshDeserialize)]
struct Extension {
    /// By the view's id.
    params: BTreeMap<u64, Params>,
    settings: SettingVotes,
    rekeying: BTreeMap<ValidatorIndex, NewKeys>,
    first_ids: Arc<FirstIds>,
}

fn invalid(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the membership state {}", what.into()))
}

impl Membership {
    pub fn to_bytes(&self) -> Vec<u8> {
        let extension = Extension {
            params: self.views.iter().filter_map(|(_, it)| Some((it.id, it.params?))).collect(),
            settings: self.pending.settings.clone(),
            rekeying: self.pending.rekeying.clone(),
            first_ids: Arc::clone(&self.first_ids),
        };
        let bytes = match (extension == Extension::default(), self.app_owns_power) {
            (true, false) => borsh::to_vec(&(FIRST_VERSION, self)),
            (true, true) => borsh::to_vec(&(APP_OWNS_POWER_VERSION, self)),
            (false, by_app) => borsh::to_vec(&(EXTENDED_VERSION, self, by_app, extension)),
        };
        bytes.expect("the state holds no floats and is bounded in size")
    }

    pub fn from_bytes(bytes: &[u8]) -> io::Result<Self> {
        let (mut this, app_owns_power, extension): (Self, bool, Extension) = match bytes {
            [version @ (FIRST_VERSION | APP_OWNS_POWER_VERSION), rest @ ..] => {
                (borsh::from_slice(rest)?, *version == APP_OWNS_POWER_VERSION, Extension::default())
            }
            [EXTENDED_VERSION, rest @ ..] => borsh::from_slice(rest)?,
            _ => {
                return Err(invalid(format!(
                    "is of a version above {EXTENDED_VERSION}; upgrade duet"
                )));
            }
        };
        if this.views.is_empty() {
            return Err(invalid("has no view"));
        }
        for (_, view) in &mut this.views {
            let params = extension.params.get(&view.id).copied();
            params
                .iter()
                .try_for_each(Params::check)
                .map_err(|why| invalid(format!("has {why}")))?;
            Arc::make_mut(view).params = params;
        }
        let pending = Arc::make_mut(&mut this.pending);
        (pending.settings, pending.rekeying) = (extension.settings, extension.rekeying);
        Ok(Self { app_owns_power, first_ids: extension.first_ids, ..this })
    }
}
