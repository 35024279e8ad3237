use super::*;
use crate::chain::Hash;
use crate::protocol::BodyAction;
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
