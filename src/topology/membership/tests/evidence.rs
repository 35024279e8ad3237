use super::*;
use crate::chain::{InstanceId, Round, Subject, Vote, VoteKind};

fn double_vote(chain: &Chain, keys: u64, slot: u16, height: u64, blocks: [u8; 2]) -> Operation {
    let vote = |block| {
        let instance = InstanceId { height: Height(height), parent: BlockId([0; 32]) };
        let subject = Subject {
            instance,
            round: Round::FIRST,
            kind: VoteKind::Prevote,
            block: Some(BlockId([block; 32])),
        };
        let signature = MockKeys(keys).sign_vote(&subject.signed_bytes(&chain.membership.chain));
        Vote { subject, signer: ValidatorIndex(slot), signature }
    };
    Operation::Evidence(Evidence::Votes(Box::new(blocks.map(vote))))
}

#[test]
fn an_offence_is_reported_once_however_it_is_proved() {
    let mut chain = Chain::new(4);
    chain.idle(5);
    let proofs =
        [[1, 2], [2, 1], [1, 3]].map(|blocks| double_vote(&chain, 2, 2, 3, blocks)).to_vec();
    let expected = Misbehaviour {
        kind: MisbehaviourKind::DuplicateVote,
        offender: id(2),
        power: Power(1),
        total_power: Power(4),
        height: Height(3),
        time_ms: 3000,
    };
    assert_eq!(chain.block(proofs.clone(), &[]), [expected]);
    for _ in 0..Evidence::MAX_AGE_HEIGHTS + 10 {
        assert_eq!(chain.block(proofs.clone(), &[]), []);
    }
}

#[test]
fn forged_harmless_or_far_future_evidence_convicts_nobody() {
    let mut chain = Chain::new(4);
    let flawed = [(1, 2, 1, [1, 2]), (2, 2, 1, [1, 1]), (9, 9, 1, [1, 2]), (2, 2, 500, [1, 2])];
    let flawed =
        flawed.map(|(keys, slot, height, blocks)| double_vote(&chain, keys, slot, height, blocks));
    assert_eq!(chain.block(flawed.to_vec(), &[]), []);
    assert_eq!(chain.block(vec![double_vote(&chain, 2, 2, 1, [1, 2])], &[]).len(), 1);
}

#[test]
fn leaving_does_not_escape_evidence_or_pass_it_to_the_slots_next_holder() {
    let mut chain = Chain::new(4);
    chain.ask(2, Request::Leave).unwrap();
    chain.idle(30);
    chain.stand(7);
    chain.block(Vec::new(), &[update(7, 1)]);
    chain.idle(30);
    assert_eq!(chain.view().index_of(&id(7)), Some(ValidatorIndex(2)));
    assert_eq!(chain.block(vec![double_vote(&chain, 2, 2, 1, [1, 2])], &[])[0].offender, id(2));
}

#[test]
fn a_change_of_power_in_every_block_adds_little_to_the_stored_state() {
    let mut chain = Chain::new(20);
    let mut bytes_after = |blocks: std::ops::Range<u64>| {
        blocks.for_each(|block| drop(chain.block(Vec::new(), &[update(block % 20, 2 + block)])));
        chain.membership.to_bytes().len()
    };
    let (early, late) = (bytes_after(0..40), bytes_after(40..140));
    assert!(late - early < 100 * 40, "{early} bytes grew to {late}");
}
