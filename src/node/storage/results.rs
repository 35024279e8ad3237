//! What came of a block, as it is stored and as clients see it.

use std::borrow::Cow;
use std::io;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use borsh::{BorshDeserialize, BorshSerialize};

use super::StorageError;
use crate::app::{Event, Misbehaviour, Stored, TxResult, TxResults};
use crate::chain::{AppHash, AppParams, BatchId, Body, Header, NodeId, TxId, ValidatorUpdate};
use crate::store::Commit;

const RESULTS_VERSION: u8 = 1;
/// The fields that only an imported chain has, and then those of version 1.
const IMPORTED_RESULTS_VERSION: u8 = 2;

static DUPLICATE: LazyLock<TxResult> = LazyLock::new(|| {
    TxResult::failure("duet", 1, "skipped: the same bytes stand shortly before it in the chain")
});

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct BlockResults {
    /// After this block.
    pub app_hash: AppHash,
    #[borsh(serialize_with = "Stored::write", deserialize_with = "Stored::read")]
    pub events: Vec<Event>,
    pub validator_updates: Vec<ValidatorUpdate>,
    /// What the application was told, kept to tell it the same in a replay.
    #[borsh(serialize_with = "Stored::write", deserialize_with = "Stored::read")]
    pub misbehaviour: Vec<Misbehaviour>,
    /// The indexes of the skipped transactions, rising.
    #[borsh(deserialize_with = "read_rising")]
    pub skipped: Vec<u32>,
    /// Numbered as the application saw them, without the skipped ones.
    #[borsh(serialize_with = "Stored::write", deserialize_with = "Stored::read")]
    pub txs: TxResults,
    /// The root of the block's [`TxTree`](crate::node::tx_tree::TxTree), on an imported chain.
    #[borsh(skip)]
    pub txs_root: Option<[u8; 32]>,
    /// The consensus parameters from the next height on, if the block changed them.
    #[borsh(skip)]
    pub params: Option<AppParams>,
    /// Kept for a replay.
    #[borsh(skip)]
    pub absentees: Absentees,
}

/// Whom the application of an imported chain is told of as absent, so that it jails them as it
/// would under CometBFT.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Absentees {
    /// Over half of the power says that their votes do not come.
    pub silent: Vec<NodeId>,
    /// The application has bonded them, and they have not joined.
    pub awaited: Vec<ValidatorUpdate>,
}

fn read_rising(reader: &mut impl io::Read) -> io::Result<Vec<u32>> {
    let indexes = Vec::<u32>::deserialize_reader(reader)?;
    if !indexes.is_sorted_by(|a, b| a < b) {
        return Err(io::Error::other("the skipped transactions are out of order"));
    }
    Ok(indexes)
}

impl BlockResults {
    /// The result of the transaction at `index` in the body.
    pub fn tx(&self, index: u32) -> &TxResult {
        match self.skipped.binary_search(&index) {
            Ok(_) => &DUPLICATE,
            Err(skipped_before) => self.txs.get(index as usize - skipped_before),
        }
    }

    pub fn is_duplicate(&self, index: u32) -> bool {
        self.skipped.binary_search(&index).is_ok()
    }

    pub fn duplicates(&self) -> u32 {
        self.skipped.len() as u32
    }

    /// The ids of `body` as the duplicate window keeps them. If failures may be tried again, every
    /// transaction that failed or was skipped leaves a blank.
    pub fn remembered<'a>(&self, body: &'a Body, retries_failures: bool) -> Cow<'a, [TxId]> {
        let mut ids = Cow::Borrowed(body.tx_ids());
        let any_failed = || self.txs.iter().any(|(_, result)| result.code != 0);
        if retries_failures && (!self.skipped.is_empty() || any_failed()) {
            let failed = |index| !self.tx(index).may_have_succeeded();
            for (_, id) in (0..).zip(ids.to_mut()).filter(|(index, _)| failed(*index)) {
                *id = TxId::BLANK;
            }
        }
        ids
    }

    pub fn batches(&self, body: &Body) -> Vec<BatchOutcome> {
        let failed: Vec<usize> = self
            .txs
            .iter()
            .filter(|(_, result)| result.code != 0)
            .map(|(index, _)| index)
            .collect();
        let counts_before = |end: u32| {
            let skipped = self.skipped.partition_point(|index| *index < end);
            (skipped as u32, failed.partition_point(|index| *index < end as usize - skipped) as u32)
        };
        let mut start = 0;
        let outcome = |(id, end): (&BatchId, &u32)| {
            let first_tx = std::mem::replace(&mut start, *end);
            let (before, after) = (counts_before(first_tx), counts_before(*end));
            let (duplicates, failed) = (after.0 - before.0, after.1 - before.1);
            BatchOutcome { id: *id, first_tx, tx_count: end - first_tx, duplicates, failed }
        };
        body.batch_ids().iter().zip(body.batch_ends()).map(outcome).collect()
    }

    pub fn encode(&self) -> Result<Vec<u8>, StorageError> {
        let Self { txs_root, params, absentees, .. } = self;
        if txs_root.is_none() && params.is_none() && *absentees == Absentees::default() {
            return encode(RESULTS_VERSION, self);
        }
        encode(IMPORTED_RESULTS_VERSION, &(txs_root, params, absentees, self))
    }

    /// [`Self::txs_root`], without decoding the rest.
    pub fn txs_root_of(commit: &Commit) -> Option<[u8; 32]> {
        let mut rest = commit.results.strip_prefix(&[IMPORTED_RESULTS_VERSION])?;
        Option::deserialize(&mut rest).ok()?
    }

    pub fn of(commit: &Commit) -> Result<Self, StorageError> {
        let what = format_args!("the results of height {}", commit.block.header.height);
        if commit.results.first() != Some(&IMPORTED_RESULTS_VERSION) {
            return decode(RESULTS_VERSION, &commit.results, what);
        }
        let (txs_root, params, absentees, results) =
            decode(IMPORTED_RESULTS_VERSION, &commit.results, what)?;
        Ok(Self { txs_root, params, absentees, ..results })
    }
}

pub(super) fn encode(version: u8, value: &impl BorshSerialize) -> Result<Vec<u8>, StorageError> {
    borsh::to_vec(&(version, value))
        .map_err(|error| StorageError::new(format!("cannot encode a record: {error}")))
}

/// `bytes` have passed their checksum, so a failure means that another build wrote them.
pub(super) fn decode<T: BorshDeserialize>(
    version: u8,
    bytes: &[u8],
    what: impl std::fmt::Display,
) -> Result<T, StorageError> {
    bytes.strip_prefix(&[version]).and_then(|rest| borsh::from_slice(rest).ok()).ok_or_else(|| {
        StorageError::new(format!(
            "the commit log holds {what} in a format other than version {version}; upgrade duet"
        ))
    })
}

/// What came of one batch's transactions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchOutcome {
    pub id: BatchId,
    /// The index of its first transaction in the body.
    pub first_tx: u32,
    pub tx_count: u32,
    pub duplicates: u32,
    /// Executed, with a code other than zero.
    pub failed: u32,
}

/// A block that is durable and executed.
#[derive(Debug)]
pub struct ExecutedBlock {
    pub header: Arc<Header>,
    pub body: Arc<Body>,
    pub results: Arc<BlockResults>,
    pub batches: Vec<BatchOutcome>,
    /// When the protocol decided it.
    pub committed_at: SystemTime,
    pub executed_at: SystemTime,
    /// The time in the duplicate window and the application.
    pub execution: Duration,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::app::{Attribute, MisbehaviourKind};

    #[test]
    fn results_are_stored_as_borsh_in_the_order_of_version_1() {
        let attributes = vec![Attribute { key: "k".into(), value: "v".into(), index: true }];
        let (events, mut txs) =
            (vec![Event { kind: "e".into(), attributes }], TxResults::default());
        let result = TxResult { data: vec![2], gas_wanted: 3, gas_used: 4, ..TxResult::default() };
        let (log, info, codespace) = ("l".into(), "i".into(), "c".into());
        txs.set(9, TxResult { code: 1, log, info, codespace, events: events.clone(), ..result });
        let misbehaviour = vec![Misbehaviour {
            kind: MisbehaviourKind::DuplicateProposal,
            offender: [5; 32],
            power: 6,
            total_power: 7,
            height: 8,
            time_ms: 9,
        }];
        let results = BlockResults { events, misbehaviour, txs, ..BlockResults::default() };

        let (none, events) = (0u32, vec![("e", vec![("k", "v", true)])]);
        let misbehaviour = vec![(1u8, [5u8; 32], [6u64, 7, 8, 9])];
        let txs = (vec![(1u32, vec![2u8], "l", "i", [3i64, 4], &events, "c")], vec![[9u32, 0]]);
        let bytes = borsh::to_vec(&(1u8, none, &events, none, misbehaviour, none, txs)).unwrap();
        assert_eq!(results.encode().unwrap(), bytes);
        assert_eq!(decode::<BlockResults>(1, &bytes, "them").unwrap(), results);
    }

    #[test]
    fn skipped_transactions_that_do_not_rise_are_refused_when_read() {
        let reads = |skipped: &[u32]| {
            let results = BlockResults { skipped: skipped.into(), ..BlockResults::default() };
            BlockResults::try_from_slice(&borsh::to_vec(&results).unwrap()).is_ok()
        };
        assert_eq!([&[0, 2][..], &[0, 0], &[2, 0]].map(reads), [true, false, false]);
    }
}
