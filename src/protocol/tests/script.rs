//! Making what the other validators would send.

use std::sync::Arc;

use crate::chain::{
    Batch, Body, Certificate, Genesis, Header, HeaderFields, Height, IdentitySignature, InstanceId,
    MockKeys, MockVerifier, NodeId, Params, Proposal, Round, Signer, Subject, ValidatorIndex,
    Verifier, VoteKind,
};
use crate::protocol::{Chunk, Control, Message, Votes};
use crate::topology::{Blueprint, Plan, View};

pub struct Script {
    pub genesis: Arc<Genesis>,
    pub plan: Arc<Plan>,
}

#[derive(Clone)]
pub struct Block {
    pub author: usize,
    pub header: Arc<Header>,
    pub body: Arc<Body>,
}

impl Block {
    pub fn subject(&self, round: u32, kind: VoteKind) -> Subject {
        let (instance, block) = (self.header.instance(), Some(self.header.id()));
        Subject { instance, round: Round(round), kind, block }
    }

    pub fn chunk(&self, index: u8) -> Message {
        let (block, hash) = (self.header.id(), self.header.chunk_hashes[usize::from(index)]);
        Message::Chunk(Chunk { block, index, hash, data: self.body.chunk(index) })
    }

    pub fn altered(&self, change: impl FnOnce(&mut HeaderFields)) -> Self {
        let mut fields = HeaderFields::clone(&self.header);
        change(&mut fields);
        Self { header: Arc::new(Header::new(fields)), ..self.clone() }
    }
}

impl Script {
    pub const GENESIS_MS: u64 = 1_700_000_000_000;

    pub fn new(params: Params, validators: usize) -> Self {
        let genesis = Genesis { params, ..Blueprint::new(validators).mock_genesis() };
        let plan = Arc::new(Plan::derive(View::from_genesis(&genesis), &params.topology));
        Self { genesis: Arc::new(genesis), plan }
    }

    pub fn index(&self, place: usize) -> ValidatorIndex {
        self.plan.ring()[place]
    }

    /// A place past the end of the ring is a guest's.
    pub fn keys(&self, place: usize) -> MockKeys {
        MockKeys(self.plan.ring().get(place).map_or(place as u64, |index| index.0.into()))
    }

    pub fn id(&self, place: usize) -> NodeId {
        self.keys(place).id()
    }

    /// Blocks from height 1 on, each from its first round and with one transaction of `tx_bytes`.
    pub fn chain(&self, length: usize, tx_bytes: usize) -> Vec<Block> {
        let mut instance = InstanceId { height: Height(1), parent: self.genesis.id() };
        let next = |at: usize| {
            let batch = Arc::new(Batch::from_txs(&[vec![at as u8; tx_bytes]]).unwrap());
            let (author, body) = (at % self.plan.ring().len(), Body::build(&[batch]).unwrap());
            let time_ms = Self::GENESIS_MS + instance.height.0;
            let fields = HeaderFields::of(instance, self.index(author), time_ms, &body);
            let header = Header::new(HeaderFields { view: self.plan.view_hash(), ..fields });
            instance = instance.after(header.id());
            Block { author, header: Arc::new(header), body: Arc::new(body) }
        };
        (0..length).map(next).collect()
    }

    pub fn first_block(&self) -> Block {
        self.chain(1, 1000).remove(0)
    }

    pub fn proposal(&self, block: &Block) -> Arc<Proposal> {
        let (header, signature) = (Arc::clone(&block.header), IdentitySignature([0; 64]));
        let unsigned = Proposal { header, round: Round::FIRST, justification: None, signature };
        let message = unsigned.claim().signed_bytes(&self.genesis.chain_id);
        Arc::new(Proposal {
            signature: self.keys(block.author).sign_identity(&message),
            ..unsigned
        })
    }

    pub fn votes(&self, voters: &[usize], subject: Subject) -> Arc<Votes> {
        let message = subject.signed_bytes(&self.genesis.chain_id);
        let sign = |voter: &usize| (self.index(*voter), self.keys(*voter).sign_vote(&message));
        Arc::new(Votes { subject, signatures: voters.iter().map(sign).collect() })
    }

    pub fn certificate(&self, voters: &[usize], subject: Subject) -> Arc<Certificate> {
        let (signers, signatures): (Vec<_>, Vec<_>) =
            self.votes(voters, subject).signatures.iter().copied().unzip();
        let signature = MockVerifier.aggregate(&signatures).unwrap();
        Arc::new(Certificate { subject, signers: signers.into_iter().collect(), signature })
    }

    pub fn commit(&self, voters: &[usize], block: &Block) -> Control {
        let certificate = self.certificate(voters, block.subject(0, VoteKind::Precommit));
        Control::Commit { header: Arc::clone(&block.header), certificate }
    }
}
