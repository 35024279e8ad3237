//! Executes finalized blocks in order, and prints when.

use std::sync::mpsc::Receiver;

use commonware_consensus::Heightable;

use crate::block::Block;
use crate::chain::TxId;
use crate::chain::duplicates::DuplicateWindow;
use crate::unix_us;

/// Duet's default `dedup_window_txs`.
const WINDOW_TXS: u32 = 1_000_000;

/// A block, and when this validator knew it to be final and held it.
pub type Finalized = (Block, u64);

/// Prints each block's height, first transaction and number of distinct transactions, and the times
/// at which it was proposed, committed and executed.
pub fn run(finalized: Receiver<Finalized>) {
    let mut window = DuplicateWindow::new(WINDOW_TXS);
    for (block, committed_us) in finalized {
        let ids = TxId::of_each(block.txs().iter().map(|tx| &tx[..]));
        let distinct = ids.len() - window.admit(&ids).len();
        let (height, first, proposed_us) = (block.height().get(), block.first(), block.time_us());
        println!("{height} {first} {distinct} {proposed_us} {committed_us} {}", unix_us());
    }
}
