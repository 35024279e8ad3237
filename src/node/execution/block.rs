//! Running one decided block through the membership state, the duplicate window and the application.

use std::borrow::Cow;

use super::application::{App, offences};
use super::duplicates::DuplicateWindow;
use super::participants::{Participants, absentees};
use crate::chain::{Body, Genesis, Header, Verifier};
use crate::node::storage::{BlockResults, State, StorageError};
use crate::node::tx_tree::TxTree;

pub struct Machines<'a> {
    pub genesis: &'a Genesis,
    pub verifier: &'a dyn Verifier,
    pub app: &'a mut App,
    pub state: &'a mut State,
    pub duplicates: &'a mut DuplicateWindow,
}

impl Machines<'_> {
    /// [`State::end_block`] follows.
    pub fn execute(self, header: &Header, body: &Body) -> Result<BlockResults, StorageError> {
        let Self { genesis, verifier, app, state, duplicates } = self;
        let absentees = absentees(genesis, &state.membership);
        let participants = Participants::of(genesis, header, &state.membership, absentees);
        let misbehaviour = offences(state.membership.begin_block(header, verifier));
        let skipped = duplicates.admit(body.tx_ids());
        let mut results = app.execute(header, body, participants, misbehaviour, skipped)?;
        results.params = state.params.as_ref().and_then(|now| app.changed_params(now));
        results.txs_root = genesis.imported.as_ref().map(|_| TxTree::of(body.txs()).root());
        if let Cow::Owned(ids) = results.remembered(body, genesis.retries_failures()) {
            duplicates.amend(&ids);
        }
        Ok(results)
    }
}
