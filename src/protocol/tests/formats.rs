//! What nodes of different builds must agree on, against the digests that each version gave.
//!
//! A difference here splits a network that upgrades one node at a time. It calls for a new version
//! of that format beside the old one, never for a new digest.

use std::sync::Arc;

use borsh::BorshSerialize;

use super::*;
use crate::chain::{
    Batch, Bitmap, Body, Certificate, ChunkSet, Complaint, Dissemination, Evidence, Genesis, Hash,
    Header, HeaderFields, IdentitySignature, InstanceId, Keys, Link, MockKeys, MockVerifier,
    NewKeys, Operation, Power, Proposal, Record, Request, RingOrder, Settings, SignedComplaint,
    Signer, TopologyParams, Upgrade, ValidatorIndex, ValidatorUpdate, Vote,
};
use crate::protocol::state_sync::{
    Anchor, Manifest, Offer, PIECE_BYTES, Piece, SnapshotMessage, SnapshotPart,
};
use crate::protocol::{Chunk, Divergence, Queueing, Stalled, Status, Votes};
use crate::topology::{Membership, Plan, RelayLists, Tree, View};

const GENESIS: &str = include_str!("../../../tests/releases/1/genesis.json");
const DIGESTS: &str = include_str!("../../../tests/releases/1/digests.txt");
const IMPORTED_GENESIS: &str = include_str!("../../../tests/releases/2/genesis.json");
const DIGESTS_2: &str = include_str!("../../../tests/releases/2/digests.txt");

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

fn frame(message: Message) -> Vec<u8> {
    let mut frame = Vec::new();
    let tail = message.encode(&mut frame).unwrap();
    [&frame[..], &tail].concat()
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
    controls.map(Message::from).into_iter().chain(bulk).map(frame).collect()
}

fn plan_digest(genesis: &Genesis, params: TopologyParams) -> Hash {
    let plan = Plan::derive(View::from_genesis(genesis), &params);
    let parents = |tree: &Tree| plan.ring().iter().map(|node| tree.parent(*node)).collect();
    let of_proposer = |root: &ValidatorIndex| {
        let around =
            plan.trees_around(*root, &RelayLists { absent: bitmap(&[1, 5]), ..Default::default() });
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

/// A chain whose validators have changed the settings, one of which has new keys, and on which
/// votes for other settings and for new rules are open.
fn changed_membership(genesis: &Genesis, settings: &Settings) -> Membership {
    let mut genesis = genesis.clone();
    for (keys, entry) in (0..).map(MockKeys).zip(&mut genesis.validators) {
        (entry.id, entry.vote_key) = (keys.id(), keys.vote_key());
    }
    let chain = &genesis.chain_id;
    let rekey = NewKeys::new(chain, &MockKeys(1).id(), &MockKeys(99));
    let upgrade = Upgrade { version: 3, from: Height(4) }.as_update();
    let mut other = genesis.params;
    other.consensus.delta_ms = 5;
    let other = Settings::of(&other, |name| name == "consensus.delta_ms");
    let first = (0..12).map(|node| (node, Request::Set(settings.clone())));
    let second = [
        (1, Request::Rekey(Box::new(rekey))),
        (2, Request::Set(other)),
        (3, Request::Approve(upgrade)),
    ];
    let mut membership = Membership::new(&genesis);
    for (height, requests) in (1..).map(Height).zip([first.collect(), Vec::from(second)]) {
        let sign = |(node, it): (u64, Request)| it.sign(chain, &MockKeys(node), Height(0)).into();
        let (instance, time_ms) =
            (InstanceId { height, parent: genesis.id() }, genesis.time_ms + 5000 * height.0);
        let fields = HeaderFields::of(instance, ValidatorIndex(0), time_ms, &Body::default());
        let operations = requests.into_iter().map(sign).collect();
        membership.begin_block(
            &Header::new(HeaderFields { version: 2, operations, ..fields }),
            &MockVerifier,
        );
        assert!(membership.end_block(&[]).is_some());
    }
    membership
}

/// The trees on both sides of each size that counts as small, with and without a header's lists.
fn trees_of_rules_2(genesis: &Genesis) -> Hash {
    let plain = RelayLists { even: true, ..Default::default() };
    let listed = RelayLists { absent: bitmap(&[1, 2]), exceptions: bitmap(&[2, 3]), even: true };
    let link = |(a, b): (u16, u16)| Link {
        between: [a, b].map(ValidatorIndex),
        rtt_us: Some(9000 * u32::from(a * a + b)),
        hidden: false,
    };
    let links = (0..5).flat_map(|b| (0..b).map(move |a| (a, b))).map(link).collect();
    let few = Genesis { validators: genesis.validators[..5].to_vec(), links, ..genesis.clone() };
    let mut trees: Vec<Vec<_>> = Vec::new();
    for (genesis, small_bytes) in [(genesis, 128 << 10), (&few, 256 << 10)] {
        let plan = Plan::derive(View::from_genesis(genesis), &genesis.params.topology);
        let parents = |tree: &Tree| plan.ring().iter().map(|node| tree.parent(*node)).collect();
        for (root, lists) in plan.ring().iter().flat_map(|root| [(root, &plain), (root, &listed)]) {
            for bytes in [small_bytes, small_bytes + 1] {
                trees.extend(plan.trees_by_size(*root, lists, bytes).iter().map(parents));
            }
        }
    }
    digest(&trees)
}

fn complaint(genesis: &Genesis, keys: &Keys) -> Message {
    let (height, author, late_relays) = (Height(1), ValidatorIndex(2), bitmap(&[3]));
    let complaint = Complaint { height, author, overloaded: true, late_relays };
    let signature = keys.sign_identity(&complaint.signed_bytes(&genesis.chain_id));
    Control::Complaint(Arc::new(SignedComplaint { complaint, signature })).into()
}

fn header_with_relay_exceptions(genesis: &Genesis) -> Header {
    let instance = InstanceId { height: Height(1), parent: genesis.id() };
    let fields = HeaderFields::of(instance, ValidatorIndex(2), 3, &Body::default());
    let fields = HeaderFields { version: 2, absent: bitmap(&[4]), ..fields };
    Header::new(fields.with_relay_exceptions(&bitmap(&[5]), genesis.validators.len()))
}

fn state_sync_frames(genesis: &Genesis, keys: &Keys, view: &View) -> Vec<Vec<u8>> {
    let digests = [Hash([1; 32]), Hash([2; 32])];
    let (manifest, index) = Manifest::new(Height(3), 4, PIECE_BYTES as u64 + 5, &digests);
    let message = manifest.signed_bytes(&genesis.chain_id, genesis.id());
    let vouchers = vec![(keys.id(), keys.sign_identity(&message))];
    let (snapshot, header) = (manifest.id(), Arc::new(header_with_relay_exceptions(genesis)));
    let messages = [
        SnapshotMessage::WantOffers,
        SnapshotMessage::Offer(Arc::new(Offer { manifest: Arc::new(manifest), vouchers })),
        SnapshotMessage::Want(SnapshotPart::Anchor(Height(6))),
        SnapshotMessage::Want(SnapshotPart::Piece { snapshot, index: 7 }),
        SnapshotMessage::Anchor(Arc::new(Anchor { header, view: Arc::new(view.clone()) })),
    ];
    let piece = Piece { snapshot, index: 2, hash: Hash::of(&index), data: index.into() };
    messages.map(Message::from).into_iter().chain([Message::Piece(piece)]).map(frame).collect()
}

#[test]
fn the_genesis_requests_views_and_messages_of_version_2_stay_as_they_are() {
    let plain = Genesis { version: 2, ..serde_json::from_str(GENESIS).unwrap() };
    let imported: Genesis = serde_json::from_str(IMPORTED_GENESIS).unwrap();
    assert_eq!(imported.check(&crate::chain::Bls::default()), Ok(()));
    let [old, new] = [1, 3].map(|seed| Keys::from_seeds([seed; 32], [seed + 1; 32]).unwrap());
    let mut params = plain.params;
    (params.topology.ring, params.topology.dissemination) =
        (RingOrder::Random, Dissemination::Kary);
    let (chain, settings) = (&plain.chain_id, Settings::of(&params, |_| true));
    let membership = changed_membership(&plain, &settings);
    let requests = [
        Request::Set(settings),
        Request::Rekey(Box::new(NewKeys::new(chain, &old.id(), &new))),
        Request::Approve(Upgrade { version: 2, from: Height(5) }.as_update()),
    ];
    let controls = [
        Control::GREETING,
        Control::Queueing(Queueing { inbound_us: 1, outbound_us: 2 }),
        Control::Divergence(Box::new(Divergence {
            height: Height(3),
            ours: vec![4],
            theirs: vec![5],
        })),
    ];
    let batch = Arc::new(Batch::from_txs(&["a"]).unwrap().with_gas(6));
    let mut frames = Vec::new();
    for message in
        controls.map(Message::from).into_iter().chain([Message::Forward { deadline: None, batch }])
    {
        message.encode(&mut frames).unwrap();
    }
    let digests = [
        ("genesis", digest(&plain.id())),
        ("imported genesis", digest(&imported.id())),
        ("imported membership", digest(&Membership::new(&imported).to_bytes())),
        ("requests", digest(&requests.map(|request| request.sign(chain, &old, Height(6))))),
        ("changed view", membership.latest_view().hash()),
        ("changed membership", digest(&membership.to_bytes())),
        ("pause", digest(&Record::Pause { until: Height(7) })),
        ("frames", digest(&frames)),
        ("complaint", digest(&frame(complaint(&plain, &old)))),
        ("relay exceptions", digest(&header_with_relay_exceptions(&plain).id())),
        ("state sync", digest(&state_sync_frames(&plain, &old, membership.latest_view()))),
        ("trees", trees_of_rules_2(&plain)),
    ];
    let lines = digests.map(|(name, digest)| format!("{} {name}\n", hex::encode(digest.0)));
    assert_eq!(lines.concat(), DIGESTS_2);
}
