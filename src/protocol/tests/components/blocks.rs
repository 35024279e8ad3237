use super::*;
use crate::chain::Proposal;

#[test]
fn only_the_first_proposal_of_a_round_is_kept_and_the_second_is_evidence() {
    let mut f = Fixture::new(Profile::Tuned, 3);
    let (first, mut budget) = (f.script.first_block(), work_budget());
    let mut signals_of = |f: &mut Fixture, block: &Block| {
        let from = &mut Sender::new(LinkId(1), &mut budget, Moment(0));
        let _ = f.cx.blocks.on_proposal(&f.cx.chain, from, &f.script.proposal(block), &mut f.out);
        f.effects().1
    };
    assert!(matches!(
        signals_of(&mut f, &first)[..],
        [Signal::Learned(..), Signal::ProposalAccepted { .. }]
    ));
    assert!(signals_of(&mut f, &first).is_empty());
    let second = first.altered(|header| header.time_ms += 1);
    assert!(matches!(signals_of(&mut f, &second)[..], [Signal::Equivocation(_)]));
    let kept = f.cx.blocks.proposal(first.header.instance(), Round(0)).unwrap();
    assert_eq!(kept.header, first.header);
}

#[test]
fn a_commit_removes_its_rivals_and_their_descendants() {
    let mut f = Fixture::new(Profile::Tuned, 3);
    let losers = f.script.chain(3, 1000);
    let winner = losers[0].altered(|header| header.time_ms += 1);
    losers.iter().chain([&winner]).for_each(|block| f.propose(block));
    let orphans = f.cx.blocks.on_commit(&f.cx.chain, &winner.header, &mut f.out);
    assert_eq!(orphans, losers.iter().map(|block| block.header.id()).collect());
    assert!(f.cx.blocks.from(Height(0)).map(|block| block.id()).eq([winner.header.id()]));
}

#[test]
fn a_node_that_follows_a_failed_block_still_takes_the_children_of_an_early_rounds_block() {
    let takes_children = |round| {
        let mut f = Fixture::new(Profile::Tuned, 3);
        let failed = f.script.first_block();
        f.propose(&failed);
        let block = failed.altered(|header| header.time_ms += 1);
        let proposal =
            Proposal { round: Round(round), ..Proposal::clone(&f.script.proposal(&block)) };
        f.cx.blocks.add(&f.cx.chain, &block.header, None, None, &mut f.out);
        f.cx.blocks.attach(None, Arc::new(proposal), block.header.author, &mut f.out);
        let child = block.header.instance().after(block.header.id());
        f.cx.blocks.is_open(&f.cx.chain, child, Round::FIRST)
    };
    assert_eq!([1, 2, 3, 50].map(takes_children), [true, true, false, false]);
}
