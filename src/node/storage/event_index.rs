//! The index behind searches: from a term, such as an attribute with its value, to where it occurs.
//!
//! A key is a term's digest and then a place, so a search is a scan of one range, and an entry has the
//! same size whatever the application emits. It shares the database of the [`TxIndex`](super::TxIndex).

use std::ops::RangeInclusive;

use fjall::{Keyspace, OwnedWriteBatch};

use super::{BlockResults, StorageError};
use crate::app::Event;
use crate::chain::{Hash, Header, Height};

/// The most attributes that are indexed for one transaction, or for a block's own events.
const MAX_TERMS: usize = 10_000;

const TERM_BYTES: usize = 16;

/// A height, and a transaction's index in that block. A block's own terms are at index 0.
pub type Place = (Height, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term([u8; TERM_BYTES]);

impl Term {
    fn new(kind: &str, key: &str, value: &[u8]) -> Self {
        let digest = Hash::tagged("duet/term/1", &(kind, key, value));
        Self(std::array::from_fn(|at| digest.0[at]))
    }

    /// `key` is `TYPE.KEY`.
    pub fn of_tx(key: &str, value: &str) -> Self {
        Self::new("tx", key, value.as_bytes())
    }

    pub fn of_block(key: &str, value: &str) -> Self {
        Self::new("block", key, value.as_bytes())
    }

    pub fn block_id(id: &[u8; 32]) -> Self {
        Self::new("id", "", id)
    }

    pub fn block_with_txs() -> Self {
        Self::new("txs", "", &[])
    }

    fn at(self, (height, index): Place) -> Vec<u8> {
        [&self.0[..], &height.0.to_be_bytes(), &index.to_be_bytes()].concat()
    }
}

/// The height in a key, for dropping what retention has pruned.
pub(super) fn place_in(key: &[u8]) -> Option<Place> {
    let (height, index) = key.get(TERM_BYTES..)?.split_first_chunk()?;
    Some((Height(u64::from_be_bytes(*height)), u32::from_be_bytes(index.try_into().ok()?)))
}

/// Each once: a batch must not write a key twice.
fn terms(events: &[Event], term: fn(&str, &str) -> Term) -> Vec<Term> {
    let attributes = events.iter().filter(|event| !event.kind.is_empty()).flat_map(|event| {
        let indexed = event.attributes.iter().filter(|attribute| attribute.index);
        indexed.map(|it| term(&format!("{}.{}", event.kind, it.key), &it.value))
    });
    let mut terms: Vec<_> = attributes.take(MAX_TERMS).collect();
    terms.sort_unstable();
    terms.dedup();
    terms
}

#[derive(Clone)]
pub struct EventIndex(pub(super) Keyspace);

impl EventIndex {
    pub(super) fn add(&self, batch: &mut OwnedWriteBatch, header: &Header, results: &BlockResults) {
        let mut own = terms(&results.events, Term::of_block);
        own.push(Term::block_id(&header.id().0));
        own.extend((header.tx_count > 0).then(Term::block_with_txs));
        own.iter().for_each(|term| batch.insert(&self.0, term.at((header.height, 0)), []));
        for index in 0..header.tx_count {
            for term in terms(&results.tx(index).events, Term::of_tx) {
                batch.insert(&self.0, term.at((header.height, index)), []);
            }
        }
    }

    /// The places within `heights` that have all of `terms`, in order. `None` if each of the terms
    /// alone has over `limit`.
    pub fn find(
        &self,
        terms: &[Term],
        heights: RangeInclusive<Height>,
        limit: usize,
    ) -> Result<Option<Vec<Place>>, StorageError> {
        let failed = |error| StorageError::new(format!("cannot read the index of events: {error}"));
        if heights.is_empty() {
            return Ok(Some(Vec::new()));
        }
        // The scans go in step, so the rarest term decides how long they take.
        let scan = |term: &Term| {
            let keys = term.at((*heights.start(), 0))..=term.at((*heights.end(), u32::MAX));
            (self.0.range(keys), Vec::new())
        };
        let mut scans: Vec<_> = terms.iter().map(scan).collect();
        for _ in 0..=limit {
            for (keys, places) in &mut scans {
                match keys.next() {
                    Some(entry) => places.extend(place_in(&entry.key().map_err(failed)?)),
                    None => return self.having(terms, places).map(Some).map_err(failed),
                }
            }
        }
        Ok(None)
    }

    fn having(&self, terms: &[Term], places: &[Place]) -> fjall::Result<Vec<Place>> {
        let mut found = Vec::new();
        'places: for place in places {
            for term in terms.iter().filter(|_| terms.len() > 1) {
                if !self.0.contains_key(term.at(*place))? {
                    continue 'places;
                }
            }
            found.push(*place);
        }
        Ok(found)
    }
}
