use proptest::prelude::*;

use super::*;
use crate::chain::Params;
use crate::protocol::{Lane, Message, max_frame_bytes};

const ME: NodeId = NodeId([0; 32]);
const OTHER: NodeId = NodeId([1; 32]);

fn batch(tag: u8) -> Arc<Batch> {
    Arc::new(Batch::from_txs(&[[tag; 1000]]).unwrap())
}

/// Room for three batches, and two in a block.
fn mempool(tags: &[u8]) -> Mempool {
    let params = ConsensusParams {
        max_block_bytes: 2000,
        max_tx_bytes: 1000,
        ..Params::default().consensus
    };
    let mut mempool = Mempool::new(params, 3 * footprint_bytes(&batch(0)));
    tags.iter().for_each(|tag| mempool.own(batch(*tag)).unwrap());
    mempool
}

#[test]
fn it_refuses_when_full_until_something_commits() {
    let mut mempool = mempool(&[1, 2, 3, 3]);
    assert!(matches!(mempool.own(batch(4)), Err(Refusal::Full { .. })));
    mempool.commit(Height(1), &[batch(2).id()]);
    assert_eq!(mempool.own(batch(4)), Ok(()));
    assert_eq!(mempool.size(), (3, 3000));
}

#[test]
fn it_names_a_transaction_over_the_limit() {
    let refusal = mempool(&[]).own(Arc::new(Batch::from_txs(&[[0; 1001]]).unwrap()));
    assert_eq!(refusal, Err(Refusal::TxTooLarge { bytes: 1001, limit: 1000 }));
}

#[test]
fn the_batches_of_a_dead_block_return_in_their_order() {
    let mut mempool = mempool(&[1, 2, 3]);
    let ids: Vec<_> =
        mempool.fill_block(ME, Height(1), 2000).iter().map(|batch| batch.id()).collect();
    mempool.abandon_building();
    mempool.seen_in(BlockId([9; 32]), &ids);
    assert_eq!(mempool.waiting_bytes(), 1000);
    mempool.abandon(BlockId([9; 32]));
    assert_eq!(mempool.fill_block(ME, Height(2), 2000), [batch(1), batch(2)]);
}

#[test]
fn a_forwarded_batch_returns_once_its_deadline_commits_without_it() {
    let mut mempool = mempool(&[1]);
    assert_eq!(mempool.forward(OTHER, Height(5)), Some(batch(1)));
    mempool.commit(Height(4), &[]);
    assert_eq!(mempool.waiting_bytes(), 0);
    mempool.commit(Height(5), &[]);
    assert_eq!(mempool.waiting_bytes(), 1000);
}

#[test]
fn a_batch_that_has_failed_remembers_where_and_goes_before_received_ones() {
    let mut mempool = mempool(&[1]);
    assert_eq!(mempool.forward(OTHER, Height(1)), Some(batch(1)));
    mempool.commit(Height(1), &[]);
    assert_eq!(mempool.tried_by_next().unwrap(), &[OTHER]);
    (7..10).for_each(|tag| mempool.receive(Height(9), batch(tag)));
    assert_eq!(mempool.fill_block(ME, Height(9), 2000), [batch(1), batch(7)]);
}

#[test]
fn whatever_it_takes_fits_in_a_frame_when_it_is_passed_on() {
    let params = Params::default().consensus;
    let mempool = Mempool::new(params, usize::MAX);
    let frame_limit = max_frame_bytes(Lane::Bulk, &params);
    let mut taken = 0;
    for (count, bytes) in [(1, 1_000_000), (2, 128_000), (16_384, 15), (2, frame_limit / 2 - 7)] {
        let batch = Arc::new(Batch::from_txs(&vec![vec![0; bytes]; count]).unwrap());
        if mempool.check(&batch).is_ok() {
            taken += 1;
            assert!(
                Message::Forward { deadline: Some(Height(1)), batch }.frame_bytes() <= frame_limit
            );
        }
    }
    assert_eq!(taken, 3);
}

#[test]
fn a_halved_block_still_takes_one_batch() {
    assert_eq!(mempool(&[1, 2]).fill_block(ME, Height(1), 0), [batch(1)]);
}

#[test]
fn received_batches_go_first_but_not_past_their_deadline() {
    let mut mempool = mempool(&[1, 2]);
    mempool.receive(Height(4), batch(8));
    mempool.receive(Height(5), batch(9));
    assert_eq!(mempool.fill_block(ME, Height(5), 2000), [batch(9), batch(1)]);
}

#[derive(Clone, Debug)]
enum Step {
    Submit(u8),
    Receive(u8, u64),
    Forward(u64),
    /// Builds a block, halved this many times, and either proposes or discards it.
    Build(u32, bool),
    /// Another node's block with these batches arrives.
    See(Vec<u8>),
    /// The oldest open block commits, or else is orphaned as an empty one commits.
    Decide(bool),
}

fn step() -> impl Strategy<Value = Step> {
    let tag = || 0..12_u8;
    prop_oneof![
        3 => tag().prop_map(Step::Submit),
        1 => (tag(), 0..3_u64).prop_map(|(tag, ahead)| Step::Receive(tag, ahead)),
        2 => (0..3_u64).prop_map(Step::Forward),
        1 => (0..3_u32, any::<bool>()).prop_map(|(halvings, sent)| Step::Build(halvings, sent)),
        1 => proptest::collection::vec(tag(), 0..3).prop_map(Step::See),
        2 => any::<bool>().prop_map(Step::Decide),
    ]
}

proptest! {
    #![proptest_config(crate::seeded::cases(256))]

    /// Whatever happens, the mempool owns exactly the accepted batches that have not committed, and
    /// in the end it offers every one of them for a block, once.
    #[test]
    fn no_accepted_batch_is_lost_or_stuck(steps in proptest::collection::vec(step(), 0..80)) {
        let mut mempool = mempool(&[]);
        let mut owed = BTreeSet::new();
        let mut open: VecDeque<(BlockId, Vec<BatchId>)> = VecDeque::new();
        let mut next = Height(1);
        for (number, step) in (0..).zip(steps) {
            let id = BlockId([number; 32]);
            match step {
                Step::Submit(tag) => {
                    let has_room = owed.len() < 3 || owed.contains(&batch(tag).id());
                    prop_assert_eq!(mempool.own(batch(tag)).is_ok(), has_room);
                    owed.extend(has_room.then(|| batch(tag).id()));
                }
                Step::Receive(tag, ahead) => mempool.receive(next.plus(ahead), batch(tag)),
                Step::Forward(ahead) => {
                    let sent = mempool.forward(OTHER, next.plus(ahead));
                    prop_assert!(sent.is_none_or(|batch| owed.contains(&batch.id())));
                }
                Step::Build(halvings, proposed) => {
                    let ids: Vec<_> = mempool.fill_block(ME, next, 2000 >> halvings).iter().map(|it| it.id()).collect();
                    let fit = if halvings == 0 { 2 } else { 1 };
                    prop_assert!(ids.len() <= fit);
                    mempool.abandon_building();
                    if proposed {
                        mempool.seen_in(id, &ids);
                        open.push_back((id, ids));
                    }
                }
                Step::See(tags) => {
                    let ids: Vec<_> = tags.into_iter().map(|tag| batch(tag).id()).collect();
                    mempool.seen_in(id, &ids);
                    open.push_back((id, ids));
                }
                Step::Decide(commits) => {
                    let (block, mut ids) = open.pop_front().unwrap_or((id, Vec::new()));
                    if !commits {
                        mempool.abandon(block);
                        ids.clear();
                    }
                    mempool.commit(next, &ids);
                    owed.retain(|id| !ids.contains(id));
                    next = next.next();
                }
            }
            mempool.assert_invariants();
            prop_assert_eq!(mempool.size(), (owed.len() as u64, 1000 * owed.len() as u64));
        }
        open.iter().for_each(|(block, _)| mempool.abandon(*block));
        mempool.commit(next.plus(3), &[]);
        let mut offered: Vec<_> =
            (0..2).flat_map(|_| mempool.fill_block(ME, next.plus(4), 2000)).map(|it| it.id()).collect();
        offered.sort();
        prop_assert_eq!(offered, Vec::from_iter(owed));
    }
}

#[test]
fn a_batch_over_lowered_limits_enters_no_block_and_is_given_up() {
    let params = crate::chain::Params::default().consensus;
    let (mut mempool, lowered) =
        (Mempool::new(params, 10_000), ConsensusParams { max_tx_bytes: 4, ..params });
    let [large, small] = ["large", "tiny"].map(|tx| Arc::new(Batch::from_txs(&[tx]).unwrap()));
    [&large, &small]
        .map(|batch| mempool.own(Arc::clone(batch)))
        .into_iter()
        .for_each(Result::unwrap);
    mempool.set_params(lowered);
    assert_eq!(mempool.fill_block(NodeId([0; 32]), Height(1), 1000), []);
    assert_eq!(mempool.take_oversized(&lowered), [large]);
    assert_eq!(mempool.fill_block(NodeId([0; 32]), Height(1), 1000), [small]);
}
