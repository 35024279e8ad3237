use super::*;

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
