//! The second stage of the broadcast, and repair.

use std::sync::Arc;

use super::*;
use crate::chain::{Batch, ChunkSet, Dissemination};
use crate::protocol::{Event, LinkId, Stalled};

/// One tree, which is a chain: each node has a child at most, and the rest hear of it by gossip.
fn one_chain(profile: Profile) -> Params {
    let mut params = params(profile);
    (params.topology.dissemination, params.topology.kary_fanout) = (Dissemination::Kary, 1);
    params
}

/// The validators from the root of the first proposer's tree to its leaf.
fn down_the_tree(params: Params) -> Vec<usize> {
    let script = Bench::alone(params, 4, 0).script;
    let mut places: Vec<usize> = (0..4).collect();
    places.sort_by_key(|place| script.plan.trees(script.index(0))[0].rank(script.index(*place)));
    places
}

/// The leaf with the first block, and the two nodes between it and the proposer.
fn leaf_with_block() -> (Bench, Block, [usize; 2]) {
    let tree = down_the_tree(one_chain(Profile::Paper));
    let mut bench = Bench::new(one_chain(Profile::Paper), tree[3]);
    let block = bench.script.first_block();
    bench.receive_block(&block);
    (bench, block, [tree[1], tree[2]])
}

/// Who gets chunks when the tree timer fires, and not before.
fn pushed_at_the_timer(bench: &mut Bench) -> Vec<usize> {
    let timer = Duration::from_millis(bench.script.genesis.params.consensus.tree_timer_ms.into());
    let served =
        |bench: &Bench| bench.others().filter(|peer| bench.chunk_bytes_to(*peer) > 0).collect();
    bench.sent.clear();
    bench.wait(timer - Duration::from_micros(bench.now().moment.0 + 1));
    assert_eq!(served(bench), Vec::<usize>::new());
    bench.wait(Duration::from_micros(1));
    served(bench)
}

#[test]
fn a_prevote_for_the_block_is_an_acknowledgement_and_a_nil_prevote_is_not() {
    let (mut bench, block, [holder, orphan]) = leaf_with_block();
    bench.receive_votes([holder], block.subject(0, Prevote));
    bench.receive_votes([orphan], nil(block.subject(0, Prevote)));
    assert_eq!(pushed_at_the_timer(&mut bench), [orphan]);
}

#[test]
fn a_prevote_that_a_third_node_passes_on_is_no_acknowledgement() {
    let (mut bench, block, [holder, orphan]) = leaf_with_block();
    bench.receive(
        holder,
        Control::Votes(bench.script.votes(&[holder, orphan], block.subject(0, Prevote))),
    );
    assert_eq!(pushed_at_the_timer(&mut bench), [orphan]);
}

#[test]
fn a_node_that_has_committed_still_retransmits() {
    let (mut bench, block, [holder, orphan]) = leaf_with_block();
    bench.receive_votes([0, holder], block.subject(0, Prevote));
    bench.receive_votes([0, holder], block.subject(0, Precommit));
    assert_eq!(bench.committed, [Height(1)]);
    // A heartbeat of its own is empty, so any chunk is of the committed block.
    assert_eq!(pushed_at_the_timer(&mut bench), [orphan]);
}

#[test]
fn the_proposer_retransmits_too() {
    let tree = down_the_tree(one_chain(Profile::Paper));
    let mut bench = Bench::new(one_chain(Profile::Paper), 0);
    bench.replica.submit(bench.now(), Arc::new(Batch::from_txs(&["a=1"]).unwrap())).unwrap();
    bench.wait(SECOND / 10);
    assert!(bench.chunk_bytes_to(tree[1]) > 0);
    bench.receive_votes([tree[1], tree[2]], bench.own_votes()[0]);
    assert_eq!(pushed_at_the_timer(&mut bench), [tree[3]]);
}

#[test]
fn a_withheld_body_does_not_doom_the_transactions_that_were_proposed_on_top_of_it() {
    let mut bench = Bench::new(params(Profile::Tuned), 1);
    let withheld = bench.script.first_block();
    bench.receive(0, Control::Proposal(bench.script.proposal(&withheld)));
    bench.replica.submit(bench.now(), Arc::new(Batch::from_txs(&["a=1"]).unwrap())).unwrap();
    bench.wait(SECOND);
    bench.receive_votes([2, 3], nil(withheld.subject(1, Prevote)));
    // It looks at these votes once the body has had its time on the tree.
    bench.wait(4 * SECOND);
    let own = bench.disk.blocks.iter().map(|(header, _)| (header.height, header.tx_count));
    assert_eq!(own.collect::<Vec<_>>(), [(Height(2), 1), (Height(1), 1)]);
}

#[test]
fn neighbours_outside_the_mesh_get_an_advertisement_and_the_block_if_they_ask() {
    let mut params = params(Profile::Paper);
    (params.topology.dissemination, params.topology.mesh_degree) = (Dissemination::Gossip, 2);
    let mut bench = Bench::alone(params, 10, 5);
    bench.connect_all();
    let block = bench.script.first_block();
    bench.receive_block(&block);
    let mesh = bench.script.plan.mesh(bench.script.index(5));
    let (eager, lazy): (Vec<_>, Vec<_>) =
        bench.others().skip(1).partition(|peer| mesh.contains(&bench.script.index(*peer)));
    let advertised = bench.controls().filter(|(_, control)| matches!(control, Control::Have(_)));
    assert_eq!(advertised.map(|(to, _)| to).collect::<Vec<_>>(), lazy);
    assert!(bench.others().filter(|peer| bench.chunk_bytes_to(*peer) > 0).eq(eager));

    bench.receive(lazy[0], want(&block, block.header.all_chunks()));
    assert_eq!(bench.chunk_bytes_to(lazy[0]), block.body.bytes().len());
}

fn want(block: &Block, chunks: ChunkSet) -> Control {
    Control::Want { height: block.header.height, block: block.header.id(), chunks }
}

fn was_asked(bench: &Bench, peer: usize) -> bool {
    bench.controls().any(|(to, control)| to == peer && matches!(control, Control::Want { .. }))
}

#[test]
fn an_advertisement_that_overtakes_its_proposal_still_counts() {
    let tree = down_the_tree(one_chain(Profile::Paper));
    let mut bench = Bench::new(one_chain(Profile::Paper), tree[3]);
    let block = bench.script.first_block();
    bench.receive(tree[1], Control::Have(block.header.id()));
    bench.receive(tree[2], Control::Proposal(bench.script.proposal(&block)));
    bench.wait(2 * SECOND);
    assert!(was_asked(&bench, tree[1]));
}

#[test]
fn a_false_advertiser_that_keeps_reconnecting_cannot_keep_the_others_from_being_asked() {
    let tree = down_the_tree(one_chain(Profile::Paper));
    let mut bench = Bench::new(one_chain(Profile::Paper), tree[3]);
    let block = bench.script.first_block();
    bench.receive(0, Control::Proposal(bench.script.proposal(&block)));
    for link in 100..260 {
        bench.handle(Event::LinkUp { link: LinkId(link as u64), peer: bench.script.id(tree[1]) });
        bench.receive(link, Control::Have(block.header.id()));
        bench.wait(SECOND / 20);
    }
    assert!(was_asked(&bench, 0));
}

#[test]
fn an_orphan_pulls_just_its_missing_chunks_at_once_and_feeds_its_child() {
    let tree = down_the_tree(one_chain(Profile::Tuned));
    let mut bench = Bench::new(one_chain(Profile::Tuned), tree[2]);
    let block = bench.script.chain(1, 300_000).remove(0);
    let (first, rest) = (ChunkSet::first(2), block.header.all_chunks() - ChunkSet::first(2));
    bench.receive(tree[1], Control::Proposal(bench.script.proposal(&block)));
    bench.receive_chunks(tree[1], &block, first);
    bench.handle(Event::LinkDown(LinkId(tree[1] as u64)));
    bench.wait(Duration::from_millis(1));
    let wants = bench.controls().filter(|(_, control)| matches!(control, Control::Want { .. }));
    assert_eq!(wants.collect::<Vec<_>>(), [(0, &want(&block, rest))]);
    bench.receive_chunks(0, &block, rest);
    assert_eq!(bench.chunk_bytes_to(tree[3]), block.body.bytes().len());
}

#[test]
fn a_chunk_that_does_not_match_the_header_is_not_passed_on_and_costs_the_link() {
    let tree = down_the_tree(one_chain(Profile::Tuned));
    let mut bench = Bench::new(one_chain(Profile::Tuned), tree[1]);
    let chain = bench.script.chain(2, 1000);
    bench.receive(0, Control::Proposal(bench.script.proposal(&chain[0])));
    let Message::Chunk(mut chunk) = chain[1].chunk(0) else { unreachable!() };
    chunk.block = chain[0].header.id();
    bench.receive(0, Message::Chunk(chunk));
    assert_eq!(
        (&bench.dropped[..], bench.chunk_bytes_to(tree[2])),
        (&[(0, Offence::BadChunk)][..], 0)
    );
}

#[test]
fn each_validator_is_served_at_its_own_rate_across_links_and_guests_share_one() {
    const RATE: usize = 1_000_000;
    let mut params = one_chain(Profile::Tuned);
    (params.consensus.max_block_bytes, params.consensus.max_tx_bytes) = (200_000, 200_000);
    let mut bench = Bench::new(params, 3);
    bench.limits.serve_bytes_per_s = RATE as u64;
    bench.restart();
    let block = bench.script.chain(1, 200_000).remove(0);
    bench.receive_block(&block);
    bench.receive_votes([0, 1, 2], block.subject(0, Prevote));
    (10..14).for_each(|guest| bench.connect(guest, (1, 0)));
    bench.sent.clear();
    for _ in 0..1000 {
        for greedy in [1, 2, 10, 11, 12, 13] {
            bench.receive(greedy, want(&block, block.header.all_chunks()));
        }
        // A new link brings no new allowance.
        bench.connect(2, (1, 0));
        bench.wait(SECOND / 100);
    }
    let guests = (10..14).map(|guest| bench.chunk_bytes_to(guest)).sum();
    for bytes in [bench.chunk_bytes_to(1), bench.chunk_bytes_to(2), guests] {
        assert!((9 * RATE..11 * RATE).contains(&bytes), "{bytes} bytes in ten seconds");
    }
}

#[test]
fn what_the_log_has_read_for_a_peer_counts_against_its_rate() {
    let mut bench = Bench::new(one_chain(Profile::Tuned), 3);
    let block = bench.script.first_block();
    bench.receive_block(&block);
    bench.sent.clear();
    let bytes = 2 * bench.limits.serve_bytes_per_s as usize;
    bench.handle(Event::Served { link: LinkId(0), bytes });
    bench.receive(0, want(&block, block.header.all_chunks()));
    bench.wait(SECOND);
    assert_eq!(bench.chunk_bytes_to(0), 0);
    bench.wait(SECOND);
    assert_eq!(bench.chunk_bytes_to(0), block.body.bytes().len());
}

#[test]
fn a_peer_that_asks_for_the_header_of_an_advertised_block_gets_the_advertisement_again() {
    let (mut bench, block, [_, orphan]) = leaf_with_block();
    let is_advertised = |bench: &mut Bench| {
        bench.sent.clear();
        let (instance, round) = (block.header.instance(), Round::FIRST);
        let (votes, certified) = Default::default();
        let stalled = Stalled { instance, round, has_proposal: false, votes, certified };
        bench.receive(orphan, Control::Stalled(Box::new(stalled)));
        bench.controls().any(|sent| sent == (orphan, &Control::Have(block.header.id())))
    };
    assert!(!is_advertised(&mut bench));
    bench.wait(3 * SECOND);
    assert!(is_advertised(&mut bench));
}

#[test]
fn one_block_that_a_relay_holds_back_after_its_vote_brings_a_complaint() {
    let complains = |relay_votes| {
        let tree = down_the_tree(one_chain(Profile::Tuned));
        let mut bench = Bench::new(one_chain(Profile::Tuned), tree[2]);
        bench.receive(0, Control::GREETING);
        let block = bench.script.chain(1, 300_000).remove(0);
        bench.receive(0, Control::Proposal(bench.script.proposal(&block)));
        if relay_votes {
            bench.receive_votes([tree[1]], block.subject(0, Prevote));
        }
        bench.wait(3 * SECOND);
        let relay = bench.script.index(tree[1]);
        bench.controls().any(|(_, control)| {
            matches!(control, Control::Complaint(it) if it.complaint.late_relays.contains(relay))
        })
    };
    assert_eq!([true, false].map(complains), [true, false]);
}

#[test]
fn a_proposal_waits_for_its_parent_however_late_that_comes() {
    let mut params = params(Profile::Tuned);
    params.consensus.skip_silent_proposers = false;
    let mut bench = Bench::new(params, 3);
    let chain = bench.script.chain(2, 1000);
    bench.receive(1, Control::Proposal(bench.script.proposal(&chain[1])));
    bench.wait(Duration::from_secs(30));
    bench.receive(0, bench.script.commit(&[0, 1, 2], &chain[0]));
    bench.receive_chunks(0, &chain[0], chain[0].header.all_chunks());
    bench.receive_chunks(1, &chain[1], chain[1].header.all_chunks());
    assert_eq!(bench.own_votes().last(), Some(&chain[1].subject(0, Prevote)));
}
