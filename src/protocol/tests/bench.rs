//! A driver that does all work at once. Validators go by their place in the ring, so validator r
//! proposes in round r of height 1.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::script::{Block, Script};
use crate::chain::{Bitmap, Body, ChunkSet, Height, MockVerifier, Params, Subject};
use crate::protocol::{
    Action, BodyAction, Control, Event, Executed, Halt, Limits, LinkId, Message, Moment, Notice,
    Now, Offence, Recovered, Replica, Setup, Status, StorageAction,
};
use crate::topology::Membership;

/// How often a linked peer sends its status.
const STATUS_PERIOD: Duration = Duration::from_millis(250);

pub struct Bench {
    pub script: Script,
    pub me: usize,
    pub replica: Replica,
    pub limits: Limits,
    /// What a restart would find. It holds no commits.
    pub disk: Recovered,
    /// While set, records pile up unacknowledged.
    pub vote_log_hangs: bool,
    pub sent: Vec<(usize, Message)>,
    pub notices: Vec<Notice>,
    pub dropped: Vec<(usize, Offence)>,
    pub committed: Vec<Height>,
    pub halt: Option<Halt>,
    pub stranded: bool,
    /// The linked peers, with the first and the last height that each claims to hold.
    pub claims: BTreeMap<usize, (u64, u64)>,
    moment: Moment,
}

fn link(peer: usize) -> LinkId {
    LinkId(peer as u64)
}

fn boot(script: &Script, me: usize, limits: Limits, disk: &Recovered, moment: Moment) -> Replica {
    Replica::new(setup(script, me, limits), disk.clone(), clock(moment)).unwrap()
}

fn setup(script: &Script, me: usize, limits: Limits) -> Setup {
    let (genesis, signer) = (Arc::clone(&script.genesis), Arc::new(script.keys(me)));
    Setup { genesis, signer, verifier: Arc::new(MockVerifier), limits, seed: 1 }
}

fn clock(moment: Moment) -> Now {
    Now { moment, unix_ms: Script::GENESIS_MS + moment.0 / 1000 }
}

impl Bench {
    /// Validator `me` of four, linked to the others.
    pub fn new(params: Params, me: usize) -> Self {
        let mut bench = Self::alone(params, 4, me);
        bench.connect_all();
        bench
    }

    pub fn alone(params: Params, validators: usize, me: usize) -> Self {
        let (script, limits) = (Script::new(params, validators), Limits::default());
        let disk = Recovered::at_genesis(Arc::clone(&script.plan), Vec::new());
        let mut bench = Self {
            replica: boot(&script, me, limits, &disk, Moment(0)),
            script,
            me,
            limits,
            disk,
            vote_log_hangs: false,
            sent: Vec::new(),
            notices: Vec::new(),
            dropped: Vec::new(),
            committed: Vec::new(),
            halt: None,
            stranded: false,
            claims: BTreeMap::new(),
            moment: Moment(0),
        };
        bench.handle(Event::Timeout);
        bench
    }

    pub fn others(&self) -> impl Iterator<Item = usize> + use<> {
        let me = self.me;
        (0..self.script.plan.ring().len()).filter(move |peer| *peer != me)
    }

    pub fn connect(&mut self, peer: usize, claim: (u64, u64)) {
        self.handle(Event::LinkUp { link: link(peer), peer: self.script.id(peer) });
        self.claims.insert(peer, claim);
        self.send_statuses();
    }

    pub fn connect_all(&mut self) {
        self.others().for_each(|peer| self.connect(peer, (1, 0)));
    }

    pub fn restart(&mut self) {
        self.replica = boot(&self.script, self.me, self.limits, &self.disk, self.moment);
        self.sent.clear();
        self.claims.clear();
        self.connect_all();
    }

    pub fn restart_resuming_signing(&mut self) {
        let setup = setup(&self.script, self.me, self.limits);
        self.replica = Replica::resuming_signing(setup, self.disk.clone(), self.now()).unwrap();
        self.connect_all();
    }

    pub fn now(&self) -> Now {
        clock(self.moment)
    }

    pub fn wait(&mut self, span: Duration) {
        let end = self.moment + span;
        while self.moment < end {
            let beat = end.min(self.moment + STATUS_PERIOD);
            while let Some(due) = self.replica.next_deadline().filter(|due| *due <= beat) {
                self.moment = self.moment.max(due);
                self.handle(Event::Timeout);
            }
            self.moment = beat;
            self.send_statuses();
        }
    }

    fn send_statuses(&mut self) {
        for (peer, (earliest, committed)) in self.claims.clone() {
            let (earliest, committed, silent) =
                (Height(earliest), Height(committed), Bitmap::default());
            self.receive(
                peer,
                Control::Status(Status { nonce: 0, committed, earliest, backlog_bytes: 0, silent }),
            );
        }
    }

    pub fn receive(&mut self, from: usize, message: impl Into<Message>) {
        self.handle(Event::Received { link: link(from), message: message.into() });
    }

    pub fn receive_votes(&mut self, voters: impl IntoIterator<Item = usize>, subject: Subject) {
        for voter in voters {
            self.receive(voter, Control::Votes(self.script.votes(&[voter], subject)));
        }
    }

    pub fn receive_chunks(&mut self, from: usize, block: &Block, chunks: ChunkSet) {
        chunks.iter().for_each(|index| self.receive(from, block.chunk(index)));
    }

    /// The author proposes `block` in round 0, and sends its body.
    pub fn receive_block(&mut self, block: &Block) {
        self.receive(block.author, Control::Proposal(self.script.proposal(block)));
        self.receive_chunks(block.author, block, block.header.all_chunks());
    }

    pub fn handle(&mut self, event: Event) {
        let mut events = VecDeque::from([event]);
        while let Some(event) = events.pop_front() {
            self.replica.handle(self.now(), event);
            while let Some(action) = self.replica.next_action() {
                events.extend(self.carry_out(action));
            }
        }
    }

    fn carry_out(&mut self, action: Action) -> Option<Event> {
        let genesis = &self.script.genesis;
        match action {
            Action::Send { link, message } => self.sent.push((link.0 as usize, message)),
            Action::Disconnect { link, offence } => self.dropped.push((link.0 as usize, offence)),
            Action::Halt(halt) => self.halt = Some(halt),
            Action::Dropped { reason, .. } => panic!("a transaction was dropped: {reason}"),
            Action::Stranded => self.stranded = true,
            Action::Notice(notice) => self.notices.push(notice),
            Action::Verify(job) => return Some(Event::Verified(job.run(&MockVerifier))),
            Action::Body(BodyAction::Build { ticket, batches, .. }) => {
                return Some(Event::Built {
                    ticket,
                    body: Arc::new(Body::build(&batches).unwrap()),
                });
            }
            Action::Body(BodyAction::Assemble { header, chunks }) => {
                let body = Body::assemble(&header, &chunks, &genesis.params.consensus);
                return Some(Event::Assembled {
                    block: header.id(),
                    body: body.ok().map(Arc::new),
                });
            }
            Action::Storage(StorageAction::Store { header, body }) => {
                self.disk.blocks.push((Arc::clone(&header), body));
                return Some(Event::BlockStored(header.id()));
            }
            Action::Storage(StorageAction::Record(record)) => {
                self.disk.records.push(record);
                return (!self.vote_log_hangs).then_some(Event::VoteLogSynced { count: 1 });
            }
            Action::Storage(StorageAction::Commit { header, .. }) => {
                self.committed.push(header.height);
                let (height, membership) = (header.height, Arc::new(Membership::new(genesis)));
                return Some(Event::Executed(Executed {
                    height,
                    app_hash: Vec::new(),
                    plan: None,
                    membership,
                }));
            }
            Action::Storage(StorageAction::Serve { link, .. }) => {
                return Some(Event::Served { link, bytes: 0 });
            }
            Action::SetPeers(_) | Action::Storage(StorageAction::ServeSnapshot { .. }) => {}
        }
        None
    }

    pub fn controls(&self) -> impl Iterator<Item = (usize, &Control)> {
        self.sent.iter().filter_map(|(to, message)| match message {
            Message::Control(control) => Some((*to, control)),
            _ => None,
        })
    }

    /// The votes under this node's name that have left it, each once.
    pub fn own_votes(&self) -> Vec<Subject> {
        let mut subjects = Vec::new();
        for (_, control) in self.controls() {
            if let Control::Votes(votes) | Control::CheckedVotes(votes) = control
                && votes.signatures.iter().any(|(signer, _)| *signer == self.script.index(self.me))
                && !subjects.contains(&votes.subject)
            {
                subjects.push(votes.subject);
            }
        }
        subjects
    }

    pub fn chunk_bytes_to(&self, peer: usize) -> usize {
        let bytes = |(to, message): &(usize, Message)| match message {
            Message::Chunk(chunk) if *to == peer => chunk.data.len(),
            _ => 0,
        };
        self.sent.iter().map(bytes).sum()
    }
}
