use super::*;
use crate::chain::Hash;
use crate::protocol::BodyAction;
use crate::protocol::capacity::Congestion;
use crate::protocol::dissemination::Disseminator;
use crate::protocol::votes::VoteKeeper;

#[test]
fn a_body_is_assembled_once_and_only_from_chunks_that_match_the_header() {
    let mut f = Fixture::new(Profile::Tuned, 3);
    let (block, votes) = (f.script.chain(1, 100_000).remove(0), VoteKeeper::default());
    let mut disseminator = Disseminator::new(f.cx.params());
    f.propose(&block);
    disseminator.on_block_added(&f.cx, block.header.id(), &mut f.out);
    let mut receive = |index: u8, intact: bool| {
        let Message::Chunk(mut chunk) = block.chunk(index) else { unreachable!() };
        chunk.hash = if intact { chunk.hash } else { Hash([0; 32]) };
        let _ = disseminator.on_chunk(&f.cx, &votes, LinkId(0), &chunk, &mut f.out);
        let (actions, signals) = f.effects();
        (
            matches!(actions[..], [Action::Body(BodyAction::Assemble { .. })]),
            matches!(signals[..], [Signal::Offended(LinkId(0), Offence::BadChunk)]),
        )
    };
    assert_eq!(receive(0, true), (false, false));
    assert_eq!(receive(1, false), (false, true));
    assert_eq!(receive(1, true), (true, false));
    assert_eq!(receive(1, true), (false, false));
}

/// How long after the header of a block, of which no chunk comes, the node first asks for some.
fn first_pull(congestion: Congestion) -> Duration {
    let mut f = Fixture::new(Profile::Tuned, 3);
    let (block, votes) = (f.script.chain(1, 500_000).remove(0), VoteKeeper::default());
    let (id, mut disseminator) = (block.header.id(), Disseminator::new(f.cx.params()));
    disseminator.on_tick(&f.cx, &votes, &Bitmap::default(), congestion);
    f.propose(&block);
    disseminator.on_block_added(&f.cx, id, &mut f.out);
    disseminator.on_block_proposed(&f.cx, &votes, None, id, &mut f.out);
    let is_pull =
        |(_, it): &(LinkId, Message)| matches!(it, Message::Control(Control::Want { .. }));
    while !f.sent().iter().any(is_pull) {
        f.wait(SECOND / 10);
        disseminator.repair(&f.cx, &votes, &mut f.out);
        assert!(f.cx.now() < Moment(0) + 20 * SECOND);
    }
    f.cx.now() - Moment(0)
}

#[test]
fn a_node_whose_own_downlink_is_full_waits_far_longer_before_it_asks_for_a_second_copy() {
    assert!(first_pull(Congestion::default()) < 2 * SECOND);
    let full = Congestion { own_downlink: true, ..Congestion::default() };
    assert_eq!(first_pull(full), 9 * SECOND);
}
