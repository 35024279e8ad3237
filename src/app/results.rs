//! What comes of executing a block.

use super::Validator;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// The digest of the state after the block. Validators must agree on it. If it has over 64
    /// bytes, the chain carries its SHA-256.
    pub app_hash: Vec<u8>,
    pub txs: TxResults,
    pub events: Vec<Event>,
    /// Validators to admit or reweigh, or with zero power to remove.
    pub validator_updates: Vec<Validator>,
}

/// The result of checking or executing one transaction. The default is a plain success.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TxResult {
    /// Zero for success.
    pub code: u32,
    pub data: Vec<u8>,
    pub log: String,
    pub info: String,
    pub gas_wanted: i64,
    pub gas_used: i64,
    pub events: Vec<Event>,
    /// Whose numbering `code` follows.
    pub codespace: String,
}

/// Something that clients can subscribe to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Event {
    pub kind: String,
    pub attributes: Vec<Attribute>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attribute {
    pub key: String,
    pub value: String,
    /// A hint for outside indexers.
    pub index: bool,
}

/// In codespace `duet`.
const UNKNOWN_OUTCOME: u32 = 3;

static SUCCESS: TxResult = TxResult {
    code: 0,
    data: Vec::new(),
    log: String::new(),
    info: String::new(),
    gas_wanted: 0,
    gas_used: 0,
    events: Vec::new(),
    codespace: String::new(),
};

impl TxResult {
    /// `code` must not be zero.
    pub fn failure(codespace: &str, code: u32, log: impl Into<String>) -> Self {
        Self { code, codespace: codespace.into(), log: log.into(), ..Self::default() }
    }

    /// For a transaction that the application has executed, without saying what came of it.
    #[cfg(feature = "cli")]
    pub(crate) fn unknown(why: &str) -> Self {
        Self::failure("duet", UNKNOWN_OUTCOME, format!("its outcome is unknown: {why}"))
    }

    pub(crate) fn may_have_succeeded(&self) -> bool {
        self.code == 0 || (self.code == UNKNOWN_OUTCOME && self.codespace == "duet")
    }
}

/// The results of a block's transactions. A plain success takes no room, and a repeated result little.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TxResults {
    pub(super) distinct: Vec<TxResult>,
    /// A transaction's index with its result's place in `distinct`, sorted by index.
    pub(super) entries: Vec<(u32, u32)>,
}

impl TxResults {
    /// How many of the latest distinct results a new one is compared with.
    const LOOK_BACK: usize = 4;

    /// Sets the result of the transaction at `index` in [`Block::txs`](super::Block::txs). One that
    /// is never set is a plain success.
    pub fn set(&mut self, index: usize, result: TxResult) {
        let index = u32::try_from(index).unwrap_or(u32::MAX);
        let slot = self.entries.binary_search_by_key(&index, |(index, _)| *index);
        if slot.is_err() && result == SUCCESS {
            return;
        }
        let mut recent = (0..self.distinct.len()).rev().take(Self::LOOK_BACK);
        let place = recent.find(|place| self.distinct[*place] == result).unwrap_or_else(|| {
            self.distinct.push(result);
            self.distinct.len() - 1
        });
        match slot {
            Ok(at) => self.entries[at].1 = place as u32,
            Err(at) => self.entries.insert(at, (index, place as u32)),
        }
    }

    pub fn get(&self, index: usize) -> &TxResult {
        let at = self.entries.binary_search_by_key(&index, |(index, _)| *index as usize);
        at.ok().and_then(|at| self.distinct.get(self.entries[at].1 as usize)).unwrap_or(&SUCCESS)
    }

    /// The results that were set, by rising index.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, &TxResult)> {
        (self.entries.iter()).filter_map(|(index, place)| {
            Some((*index as usize, self.distinct.get(*place as usize)?))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_are_shared_and_may_be_set_in_any_order() {
        let (mut results, failure) = (TxResults::default(), TxResult::failure("t", 7, "no"));
        for index in [5, 1, 3] {
            results.set(index, failure.clone());
        }
        results.set(2, TxResult::default());
        assert_eq!((results.distinct.len(), results.entries.len()), (1, 3));
        results.set(3, TxResult::default());
        let codes: Vec<u32> = (0..7).map(|index| results.get(index).code).collect();
        assert_eq!(codes, [0, 7, 0, 0, 0, 7, 0]);
    }
}
