//! The network's own replicated state, which every block's execution advances.

mod offences;

use std::io;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

pub use offences::{Misbehaviour, MisbehaviourKind};

use super::View;
use crate::chain::{
    ChainId, Genesis, Header, Height, Operation, Params, ValidatorUpdate, Verifier,
};
use offences::Offences;

const LEDGER_VERSION: u8 = 1;

/// A pure function of the genesis, the committed headers and the application's validator updates.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Ledger {
    chain: ChainId,
    params: Params,
    height: Height,
    /// Each with its first height: the view of the last block, then those that are pending.
    views: Vec<(Height, Arc<View>)>,
    latest: Arc<View>,
    offences: Offences,
}

impl Ledger {
    pub fn new(genesis: &Genesis) -> Self {
        let view = Arc::new(View::from_genesis(genesis));
        Self {
            chain: genesis.chain_id.clone(),
            params: genesis.params,
            height: Height(0),
            offences: Offences::new(view.validators()),
            views: vec![(Height(0), Arc::clone(&view))],
            latest: view,
        }
    }

    /// Applies the next block's header. Returns the offences that it is the first to prove.
    pub fn begin_block(&mut self, header: &Header, verifier: &dyn Verifier) -> Vec<Misbehaviour> {
        self.height = header.height;
        forget_before(&mut self.views, header.height);
        self.offences.advance(header);
        let settled = header.height.plus(self.params.consensus.view_delay.into());
        let judge = |Operation::Evidence(evidence): &Operation| {
            (evidence.height() < settled)
                .then(|| self.offences.judge(evidence, header.height, &self.chain, verifier))?
        };
        header.operations.iter().filter_map(judge).collect()
    }

    /// Returns the view that this block makes, if any. It is in force `view_delay` heights on.
    pub fn end_block(&mut self, _updates: &[ValidatorUpdate]) -> Option<View> {
        None
    }

    /// The last block that was applied.
    pub fn height(&self) -> Height {
        self.height
    }

    /// `None` for a height before the view of the last block.
    pub fn view_at(&self, height: Height) -> Option<&View> {
        in_force(&self.views, height)
    }

    /// The last view that was decided. It may not be in force yet.
    pub fn latest_view(&self) -> &View {
        &self.latest
    }

    /// The view in force at `height` and all later ones, each with its first height.
    pub fn views_from(&self, height: Height) -> impl Iterator<Item = (Height, &View)> {
        self.views[position_at(&self.views, height)..].iter().map(|(from, view)| (*from, &**view))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        borsh::to_vec(&(LEDGER_VERSION, self))
            .expect("a ledger holds no floats and is bounded in size")
    }

    pub fn from_bytes(bytes: &[u8]) -> io::Result<Self> {
        match bytes {
            [LEDGER_VERSION, rest @ ..] => Self::try_from_slice(rest),
            _ => Err(io::Error::new(
                io::ErrorKind::InvalidData,
                format!("the network's state is not of version {LEDGER_VERSION}; upgrade duet"),
            )),
        }
    }
}

/// Where the entry in force at `height` stands, in a list that is sorted by first heights.
fn position_at<T>(history: &[(Height, T)], height: Height) -> usize {
    history.partition_point(|(from, _)| *from <= height).saturating_sub(1)
}

fn in_force<T>(history: &[(Height, Arc<T>)], height: Height) -> Option<&T> {
    let (from, entry) = history.get(position_at(history, height))?;
    (*from <= height).then_some(entry)
}

fn forget_before<T>(history: &mut Vec<(Height, T)>, height: Height) {
    history.drain(..position_at(history, height));
}
