//! What nodes of different builds must agree on, against the digests that version 1 gave.
//!
//! A difference here splits a network that upgrades one node at a time. It calls for a new version
//! of that format beside the old one, never for a new digest.

use std::sync::Arc;

use borsh::BorshSerialize;

use super::*;
use crate::chain::{
    Batch, Bitmap, Body, Certificate, ChunkSet, Dissemination, Evidence, Genesis, Hash, Header,
    HeaderFields, IdentitySignature, InstanceId, Keys, Operation, Power, Proposal, Record, Request,
    RingOrder, Signer, TopologyParams, ValidatorIndex, ValidatorUpdate, Vote,
};
use crate::protocol::{Chunk, Stalled, Status, Votes};
use crate::topology::{Membership, Plan, Tree, View};

const GENESIS: &str = include_str!("../../../tests/releases/1/genesis.json");
const DIGESTS: &str = include_str!("../../../tests/releases/1/digests.txt");

fn digest(value: &impl BorshSerialize) -> Hash {
    Hash::of(&borsh::to_vec(value).unwrap())
}

fn bitmap(indexes: &[u16]) -> Bitmap {
    indexes.iter().copied().map(ValidatorIndex).collect()
}

/// One of each thing that is signed, by real keys.
struct Samples {
    batch: Arc<Batch>,
    body: Body,
    vote: Vote,
    certificate: Arc<Certificate>,
    proposal: Proposal,
}

fn requests(genesis: &Genesis, keys: &Keys) -> impl Iterator<Item = Operation> {
    let (chain, other) = (&genesis.chain_id, &genesis.validators[1]);
    let requests = [
        Request::join(chain, keys, other.clone(), Some(3)),
        Request::Approve(ValidatorUpdate { id: other.id, power: Power(4) }),
        Request::Leave,
        Request::Move("host:5".into()),
        Request::Expose(Some(6)),
        Request::Latency(vec![(other.id, 7)]),
    ];
    requests.map(|request| request.sign(chain, keys, Height(8)).into()).into_iter()
}

fn samples(genesis: &Genesis) -> Samples {
    let (chain, keys) = (&genesis.chain_id, Keys::from_seeds([1; 32], [2; 32]).unwrap());
    let batch = Arc::new(Batch::from_txs(&[vec![3; 70_000], b"a=1".into()]).unwrap());
    let body = Body::build(&[Arc::clone(&batch), Arc::clone(&batch)]).unwrap();
    let (instance, signer) =
        (InstanceId { height: Height(1), parent: genesis.id() }, ValidatorIndex(4));
    let subject = Subject { instance, round: Round(5), kind: Prevote, block: Some(genesis.id()) };
    let [vote, rival] = [subject, Subject { kind: Precommit, ..nil(subject) }].map(|subject| {
        Vote { subject, signer, signature: keys.sign_vote(&subject.signed_bytes(chain)) }
    });
    let certificate =
        Arc::new(Certificate { subject, signers: bitmap(&[0, 9]), signature: vote.signature });
    let fields = HeaderFields::of(instance, signer, genesis.time_ms + 6, &body);
    let mut proposal = Proposal {
        header: Arc::new(Header::new(fields.clone())),
        round: Round(7),
        justification: Some(Arc::clone(&certificate)),
        signature: IdentitySignature([0; 64]),
    };
    proposal.signature = keys.sign_identity(&proposal.claim().signed_bytes(chain));
    let signed = Box::new([(proposal.claim(), proposal.signature); 2]);
    let evidence =
        [Evidence::Votes(Box::new([vote, rival])), Evidence::Proposals { signer, signed }];
    let operations = requests(genesis, &keys).chain(evidence.map(Operation::Evidence)).collect();
    let fields = HeaderFields { app_hash: vec![8], absent: bitmap(&[2]), operations, ..fields };
    proposal.header = Arc::new(Header::new(fields));
    Samples { batch, body, vote, certificate, proposal }
}

fn frames(Samples { batch, body, vote, certificate, proposal }: &Samples) -> Vec<Vec<u8>> {
    let (header, subject, height) = (&proposal.header, vote.subject, Height(2));
    let (block, instance, silent) = (header.id(), header.instance(), bitmap(&[3]));
    let votes = Arc::new(Votes { subject, signatures: vec![(vote.signer, vote.signature)] });
    let (round, listed, certified) = (Round(4), vec![(subject, bitmap(&[5]))], vec![subject]);
    let stalled = Stalled { instance, round, has_proposal: true, votes: listed, certified };
    let status =
        Status { nonce: 6, committed: height, earliest: Height(1), backlog_bytes: 7, silent };
    let controls = [
        Control::Status(status),
        Control::Echo { nonce: 8 },
        Control::Proposal(Arc::new(proposal.clone())),
        Control::Votes(Arc::clone(&votes)),
        Control::CheckedVotes(votes),
        Control::Certificate(Arc::clone(certificate)),
        Control::Subscribe(bitmap(&[9])),
        Control::Stalled(Box::new(stalled)),
        Control::Have(block),
        Control::Want { height, block, chunks: ChunkSet::first(10) },
        Control::WantHeader(block),
        Control::Header(Arc::clone(header)),
        Control::WantCommit(height),
        Control::Commit { header: Arc::clone(header), certificate: Arc::clone(certificate) },
        Control::Invite { height, bytes: 11 },
        Control::Demand(height),
        Control::Operation(Box::new(header.operations[0].clone())),
    ];
    let bulk = [
        Message::Chunk(Chunk {
            block,
            index: 1,
            hash: header.chunk_hashes[1],
            data: body.chunk(1),
        }),
        Message::Forward { deadline: Some(height), batch: Arc::clone(batch) },
    ];
    let frame = |message: Message| {
        let mut frame = Vec::new();
        let tail = message.encode(&mut frame).unwrap();
        [&frame[..], &tail].concat()
    };
    controls.map(Message::from).into_iter().chain(bulk).map(frame).collect()
}

fn plan_digest(genesis: &Genesis, params: TopologyParams) -> Hash {
    let plan = Plan::derive(View::from_genesis(genesis), &params);
    let parents = |tree: &Tree| plan.ring().iter().map(|node| tree.parent(*node)).collect();
    let of_proposer = |root: &ValidatorIndex| {
        let around = plan.trees_around(
            *root,
            &crate::topology::RelayLists { absent: bitmap(&[1, 5]), ..Default::default() },
        );
        let trees: Vec<Vec<_>> = plan.trees(*root).iter().chain(&*around).map(parents).collect();
        (*root, plan.mesh(*root), trees)
    };
    digest(&plan.ring().iter().map(of_proposer).collect::<Vec<_>>())
}

#[test]
fn messages_records_rings_and_trees_are_those_of_version_1() {
    let genesis: Genesis = serde_json::from_str(GENESIS).unwrap();
    let samples = samples(&genesis);
    let Samples { body, vote, certificate, proposal, .. } = &samples;
    let records = [
        Record::Proposal(proposal.clone()),
        Record::Vote(*vote),
        Record::Lock { precommit: *vote, prevotes: Arc::clone(certificate) },
    ];
    let tuned = genesis.params.topology;
    let paper = TopologyParams { stripes: 1, refine_ring: false, ..tuned };
    let (dissemination, ring) = (Dissemination::Kary, RingOrder::Random);
    let digests = [
        ("genesis", digest(&genesis.id())),
        ("view", View::from_genesis(&genesis).hash()),
        ("ledger", digest(&Membership::new(&genesis).to_bytes())),
        ("body", digest(&(body.bytes(), body.tx_ids(), body.batch_ids()))),
        ("records", digest(&records)),
        ("frames", digest(&frames(&samples))),
        ("tuned plan", plan_digest(&genesis, tuned)),
        ("paper plan", plan_digest(&genesis, paper)),
        ("k-ary plan", plan_digest(&genesis, TopologyParams { dissemination, ring, ..paper })),
    ];
    let lines = digests.map(|(name, digest)| format!("{} {name}\n", hex::encode(digest.0)));
    assert_eq!(lines.concat(), DIGESTS);
}
