//! An ABCI application that treats nonces as the Cosmos SDK does.
//!
//! A transaction is `ACCOUNT/NONCE`, and then any of the words that [`State::answer`] knows. A check
//! builds on the checks before it, until a commit resets them.

use std::collections::HashMap;
use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use prost::Message;
use prost::bytes::Bytes;
use tendermint_proto::v0_38::abci::request::Value as Call;
use tendermint_proto::v0_38::abci::response::Value as Reply;
use tendermint_proto::v0_38::abci::*;

pub const GAS: i64 = 10;
pub const WRONG_NONCE: u32 = 32;

/// Stands in a reply for as many bytes that are not UTF-8.
const RAW: &[u8] = b"<raw>";

type Nonces = HashMap<String, u64>;

#[derive(Default)]
pub struct State {
    height: i64,
    nonces: Nonces,
    checked: Nonces,
    /// An account whose transactions no check passes.
    pub frozen: String,
    pub init: Option<RequestInitChain>,
    pub processed: Vec<RequestProcessProposal>,
    pub blocks: Vec<RequestFinalizeBlock>,
    /// Every transaction that executed, with its code.
    pub executed: Vec<(String, u32)>,
    /// What the next block returns, beside its results.
    pub next_reply: ResponseFinalizeBlock,
    /// Hangs up on Commit.
    pub refuses_commits: bool,
    /// Bytes that follow the state's hash.
    pub hash_padding: usize,
}

pub struct Bank {
    state: Arc<Mutex<State>>,
    pub address: String,
}

fn text(tx: &[u8]) -> String {
    String::from_utf8_lossy(tx).into()
}

fn spend(nonces: &mut Nonces, tx: &str) -> u32 {
    let mut words = tx.split('/');
    let next = nonces.entry(words.next().unwrap().into()).or_default();
    if words.next() != Some(&next.to_string()) {
        return WRONG_NONCE;
    }
    *next += 1;
    0
}

fn event(kind: &str, attributes: &[(&str, &str, bool)]) -> Event {
    let attribute = |&(key, value, index): &(&str, &str, bool)| EventAttribute {
        key: key.into(),
        value: value.into(),
        index,
    };
    Event { r#type: kind.into(), attributes: attributes.iter().map(attribute).collect() }
}

impl State {
    fn hash(&self) -> Bytes {
        let sum = self.nonces.values().sum::<u64>().to_be_bytes();
        [&sum[..], &vec![0; self.hash_padding]].concat().into()
    }

    fn execute(&mut self, tx: &str) -> ExecTxResult {
        let code = spend(&mut self.nonces, tx);
        self.executed.push((tx.into(), code));
        let words: Vec<_> = tx.split('/').collect();
        let pay = [("from", words[0], true), ("nonce", words[1], true), ("note", tx, false)];
        ExecTxResult {
            code,
            log: tx.into(),
            events: vec![event("pay", &pay)],
            ..Default::default()
        }
    }

    /// `unchecked` passes any check, `heavy` wants ten times the gas, and `unwanted` is never proposed.
    /// `twin` gets two results, and a proposal with `puzzling` gets no verdict.
    fn answer(&mut self, call: Call) -> Option<Reply> {
        Some(match call {
            Call::Flush(_) => Reply::Flush(ResponseFlush {}),
            Call::Info(_) => Reply::Info(ResponseInfo {
                last_block_height: self.height,
                last_block_app_hash: self.hash(),
                ..Default::default()
            }),
            Call::InitChain(init) => {
                self.init = Some(init);
                Reply::InitChain(ResponseInitChain { app_hash: self.hash(), ..Default::default() })
            }
            Call::CheckTx(check) => {
                let tx = text(&check.tx);
                let (code, log) = match tx.split('/').next() {
                    Some(account) if account == self.frozen => (7, "frozen"),
                    _ if tx.contains("unchecked") => (0, ""),
                    _ => (spend(&mut self.checked, &tx), ""),
                };
                let gas_wanted = if tx.contains("heavy") { 10 * GAS } else { GAS };
                Reply::CheckTx(ResponseCheckTx {
                    code,
                    log: log.into(),
                    gas_wanted,
                    ..Default::default()
                })
            }
            Call::PrepareProposal(mut proposal) => {
                proposal.txs.retain(|tx| !text(tx).contains("unwanted"));
                // No block may hold an empty transaction.
                proposal.txs.push(Bytes::new());
                Reply::PrepareProposal(ResponsePrepareProposal { txs: proposal.txs })
            }
            Call::ProcessProposal(proposal) => {
                let status = proposal.txs.iter().all(|tx| !text(tx).contains("puzzling")).into();
                self.processed.push(proposal);
                Reply::ProcessProposal(ResponseProcessProposal { status })
            }
            Call::FinalizeBlock(block) => {
                let mut tx_results: Vec<_> =
                    block.txs.iter().map(|tx| self.execute(&text(tx))).collect();
                let twins = block.txs.iter().filter(|tx| text(tx).contains("twin"));
                tx_results.extend(twins.map(|_| ExecTxResult::default()));
                let parity = if block.height % 2 == 0 { "even" } else { "odd" };
                self.blocks.push(block);
                Reply::FinalizeBlock(ResponseFinalizeBlock {
                    tx_results,
                    events: vec![event("tick", &[("parity", parity, true)])],
                    app_hash: self.hash(),
                    ..std::mem::take(&mut self.next_reply)
                })
            }
            Call::Commit(_) if !self.refuses_commits => {
                (self.height, self.checked) = (self.blocks.last()?.height, self.nonces.clone());
                Reply::Commit(ResponseCommit::default())
            }
            _ => return None,
        })
    }
}

fn converse(state: &Mutex<State>, mut stream: &TcpStream) -> Option<()> {
    stream.set_nodelay(true).ok()?;
    let mut reader = BufReader::new(stream);
    loop {
        let mut prefix = Vec::new();
        while prefix.last().is_none_or(|byte| *byte >= 0x80) {
            prefix.push(reader.by_ref().bytes().next()?.ok()?);
        }
        let mut request = vec![0; prost::decode_length_delimiter(&prefix[..]).ok()?];
        reader.read_exact(&mut request).ok()?;
        let reply = state.lock().unwrap().answer(Request::decode(&request[..]).ok()?.value?)?;
        let mut bytes = Response { value: Some(reply) }.encode_length_delimited_to_vec();
        while let Some(at) = bytes.windows(RAW.len()).position(|window| window == RAW) {
            bytes[at..at + RAW.len()].fill(0xff);
        }
        stream.write_all(&bytes).ok()?;
    }
}

impl Bank {
    /// It serves until the test's process ends.
    pub fn listen() -> Self {
        let (listener, state) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::default());
        let address = format!("tcp://{}", listener.local_addr().unwrap());
        let bank = Self { state: Arc::clone(&state), address };
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let state = Arc::clone(&state);
                std::thread::spawn(move || converse(&state, &stream));
            }
        });
        bank
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}
