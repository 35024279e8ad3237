//! A made-up chain, an application that notes what it sees, and a running [`Backend`].

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use crossbeam::channel::{Receiver, unbounded};

use crate::app::{
    self, AppError, AppReader, Application, ChainStart, Noop, Outcome, Position, Proposal, Saved,
    TxResult,
};
use crate::chain::*;
use crate::node::backend::{Backend, BackendConfig, open};
use crate::node::execution::derive_with;
use crate::node::storage::*;
use crate::protocol::{BodyAction, Event, Message, Recovered, StorageAction};
use crate::store::Root;
use crate::store::test_disk::TestDisk;
use crate::topology::Blueprint;

pub const LAG: u64 = 2;

pub fn genesis() -> Genesis {
    let mut genesis = Blueprint::new(4).mock_genesis();
    let params = &mut genesis.params.consensus;
    (params.window, params.execution_lag, params.view_delay) = (2, LAG as u32, 3);
    params.dedup_window_txs = 50;
    genesis
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    pub height: u64,
    /// Every transaction and offence so far.
    pub seen: Vec<String>,
    /// The last block's proposer, voters and offences, so that the hash covers them.
    context: String,
}

impl Memory {
    fn hash(&self) -> AppHash {
        Hash::tagged("test", &(&self.seen, &self.context)).0.into()
    }
}

/// `power=N` reweighs validator 0, and a transaction that starts with `bad` fails.
#[derive(Clone, Default)]
pub struct App {
    now: Memory,
    saved: Arc<Mutex<Memory>>,
    /// Saves no height above this.
    pub saves_until: Option<u64>,
    pub retain_height: Option<u64>,
    /// From this height on, it has a bug that spoils its state and changes a power.
    pub faulty_from: Option<u64>,
}

impl App {
    pub fn saved(&self) -> MutexGuard<'_, Memory> {
        self.saved.lock().unwrap()
    }
}

impl Application for App {
    fn position(&mut self) -> Result<Position, AppError> {
        self.now = self.saved.lock().unwrap().clone();
        Ok(match self.now.height {
            0 => Position::Empty,
            height => Position::After { height, app_hash: self.now.hash() },
        })
    }

    fn init_chain(&mut self, _: &ChainStart<'_>) -> Result<Vec<u8>, AppError> {
        Ok(self.now.hash())
    }

    fn execute(&mut self, block: &app::Block<'_>) -> Result<Outcome, AppError> {
        assert_eq!(block.height, self.now.height + 1);
        let mut outcome = Outcome::default();
        for (index, tx) in block.txs.iter().enumerate() {
            let tx = str::from_utf8(tx.bytes)?;
            if let Some(power) = tx.strip_prefix("power=") {
                let id = MockKeys(0).id().0;
                outcome.validator_updates.push(app::Validator { id, power: power.parse()? });
            } else if tx.starts_with("bad") {
                outcome.txs.set(index, TxResult::failure("test", 9, tx));
            }
            self.now.seen.push(tx.into());
        }
        self.now.seen.extend(block.misbehaviour.iter().map(|proof| format!("{:?}", proof.kind)));
        self.now.context = format!("{:?}", (block.proposer, block.voters, block.misbehaviour));
        if self.faulty_from.is_some_and(|from| block.height >= from) {
            self.now.seen.push("bug".into());
            outcome.txs.set(0, TxResult::failure("test", 1, "bug"));
            outcome.validator_updates.push(app::Validator { id: MockKeys(1).id().0, power: 9 });
        }
        self.now.height = block.height;
        Ok(Outcome { app_hash: self.now.hash(), ..outcome })
    }

    fn commit(&mut self) -> Result<Saved, AppError> {
        if self.saves_until.is_none_or(|last| self.now.height <= last) {
            *self.saved() = self.now.clone();
        }
        Ok(Saved { height: self.saved().height, retain_height: self.retain_height })
    }

    fn commits_in_groups(&self) -> bool {
        true
    }

    /// Turns `swap` into `swapped`.
    fn prepare_proposal(
        &mut self,
        proposal: &Proposal<'_>,
        _: usize,
    ) -> Result<Vec<Vec<u8>>, AppError> {
        let rewrite = |tx: &&[u8]| if *tx == b"swap" { b"swapped".to_vec() } else { tx.to_vec() };
        Ok(proposal.txs.iter().map(rewrite).collect())
    }

    fn process_proposal(&mut self, proposal: &Proposal<'_>) -> Result<bool, AppError> {
        Ok(!proposal.txs.contains(&&b"bad"[..]))
    }

    fn reader(&self) -> Arc<dyn AppReader> {
        Noop::default().reader()
    }
}

#[derive(Clone)]
pub struct Block {
    pub header: Arc<Header>,
    pub body: Arc<Body>,
    pub certificate: Certified,
}

impl Block {
    pub fn store(&self) -> StorageAction {
        StorageAction::Store { header: self.header.clone(), body: self.body.clone() }
    }

    pub fn commit(&self) -> StorageAction {
        let Self { header, body, certificate } = self.clone();
        StorageAction::Commit { header, certificate, body }
    }

    pub fn record(&self) -> Record {
        let Certificate { subject, signature, .. } = *self.certificate;
        Record::Vote(Vote { subject, signer: ValidatorIndex(0), signature })
    }
}

pub fn batches(txs: &[&[&str]]) -> Vec<Arc<Batch>> {
    txs.iter().map(|txs| Arc::new(Batch::from_txs(txs).unwrap())).collect()
}

/// All that a node keeps from one run to the next.
#[derive(Clone)]
pub struct Home {
    pub genesis: Arc<Genesis>,
    pub config: BackendConfig,
    pub disk: TestDisk,
    pub app: App,
}

impl Home {
    pub fn new() -> Self {
        let genesis = Arc::new(genesis());
        let config =
            BackendConfig::new("data", derive_with(genesis.params.topology, Bitmap::default()));
        Self { genesis, config, disk: TestDisk::default(), app: App::default() }
    }

    /// The same node on another `disk`, with an application that has lost everything.
    pub fn on(&self, disk: TestDisk) -> Self {
        Self { disk, app: App::default(), ..self.clone() }
    }

    pub fn open(&self) -> Result<Node, StorageError> {
        let (outputs, inbox) = unbounded();
        let sink: Sink = Arc::new(move |output| drop(outputs.send(output)));
        let (app, genesis) = (Box::new(self.app.clone()), self.genesis.clone());
        let (backend, recovered) =
            open(&self.root(), &self.config, genesis, Arc::new(MockVerifier), app, &sink)?;
        let (reader, genesis) = (backend.reader(), self.genesis.clone());
        Ok(Node {
            backend,
            recovered,
            reader,
            genesis,
            inbox,
            sent: Vec::new(),
            executed: Vec::new(),
        })
    }

    pub fn refusal(&self) -> String {
        self.open().err().unwrap().to_string()
    }

    pub fn verify(&self) -> Result<Verified, StorageError> {
        verify_root(&self.root(), &self.genesis, &MockVerifier, &mut |_, _| ())
    }

    pub fn root(&self) -> Root {
        Root {
            disk: Arc::new(self.disk.clone()),
            dir: self.config.dir.clone(),
            genesis: self.genesis.id(),
        }
    }
}

pub struct Node {
    pub backend: Backend,
    pub recovered: Recovered,
    pub reader: Reader,
    pub sent: Vec<Message>,
    pub executed: Vec<Arc<ExecutedBlock>>,
    genesis: Arc<Genesis>,
    inbox: Receiver<Output>,
}

impl Node {
    pub fn next_event(&mut self) -> Result<Event, StorageError> {
        loop {
            match self.inbox.recv_timeout(Duration::from_secs(60)).unwrap() {
                Output::Event(Event::Pruned { earliest }) => {
                    assert!(self.reader.status().earliest >= earliest)
                }
                Output::Event(event) => return Ok(event),
                Output::Send { message, .. } => self.sent.push(message),
                Output::Block(block) => self.executed.push(block),
                Output::Failed(error) => return Err(error),
            }
        }
    }

    /// What clients are told of. The replica must not hear of anything first.
    pub fn next_block(&self) -> Arc<ExecutedBlock> {
        match self.inbox.recv_timeout(Duration::from_secs(60)).unwrap() {
            Output::Block(block) => block,
            _ => panic!("something else came before the block"),
        }
    }

    pub fn ask_for_body(&mut self, action: BodyAction) -> Result<Event, StorageError> {
        self.backend.handle().submit_body(action);
        self.next_event()
    }

    pub fn ask(&mut self, action: StorageAction) -> Result<Event, StorageError> {
        self.backend.handle().submit(action);
        self.next_event()
    }

    /// Stores and commits `block`.
    pub fn apply(&mut self, block: &Block) -> Result<(), StorageError> {
        assert!(
            matches!(self.ask(block.store())?, Event::BlockStored(id) if id == block.header.id())
        );
        let executed = self.ask(block.commit())?;
        assert!(matches!(executed, Event::Executed(done) if done.height == block.header.height));
        Ok(())
    }

    pub fn extend(&mut self, txs: &[&[&str]]) -> Block {
        let block = self.draft(txs, |_| ());
        self.apply(&block).unwrap();
        block
    }

    /// The next block, as `alter` leaves it, signed by all.
    pub fn draft(&self, txs: &[&[&str]], alter: impl FnOnce(&mut HeaderFields)) -> Block {
        let (status, body) = (self.reader.status(), Body::build(&batches(txs)).unwrap());
        let height = status.executed.next();
        let lagged = height.minus(self.genesis.params.consensus.execution_lag.into());
        let ran = self.executed.iter().find(|block| block.header.height == lagged);
        let view = self.reader.view(height).unwrap().unwrap();
        let parent = status.last.map_or(self.genesis.id(), |last| last.id());
        let author = ValidatorIndex(height.0 as u16 % 4);
        let mut fields = HeaderFields {
            view: view.hash(),
            app_hash: ran
                .map_or_else(
                    || &self.recovered.app_hashes[&lagged],
                    |block| &block.results.app_hash,
                )
                .clone(),
            ..HeaderFields::of(InstanceId { height, parent }, author, height.0, &body)
        };
        alter(&mut fields);
        let header = Arc::new(Header::new(fields));
        let certificate = self.certify(&header, &[0, 1, 2, 3], &view.validators());
        Block { header, body: Arc::new(body), certificate }
    }

    pub fn vote(&self, header: &Header, signer: u16) -> Vote {
        let (instance, block) = (header.instance(), Some(header.id()));
        let subject = Subject { instance, round: Round::FIRST, kind: VoteKind::Precommit, block };
        let signature =
            MockKeys(signer.into()).sign_vote(&subject.signed_bytes(&self.genesis.chain_id));
        Vote { subject, signer: ValidatorIndex(signer), signature }
    }

    pub fn certify(&self, header: &Header, signers: &[u16], validators: &Validators) -> Certified {
        let votes: Vec<Vote> = signers.iter().map(|signer| self.vote(header, *signer)).collect();
        let signatures: Vec<_> = votes.iter().map(|vote| vote.signature).collect();
        let certificate = Certificate {
            subject: votes[0].subject,
            signers: votes.iter().map(|vote| vote.signer).collect(),
            signature: MockVerifier.aggregate(&signatures).unwrap(),
        };
        certificate.check(&self.genesis.chain_id, validators, &MockVerifier).unwrap()
    }
}
