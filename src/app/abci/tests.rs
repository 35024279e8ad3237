//! The client against scripted servers. tests/interop runs it against published applications.

use std::io::Write;
use std::os::unix::net::{UnixListener, UnixStream};

use prost::Message;
use tendermint_proto::v0_38::abci::*;
use tendermint_proto::v0_38::types::AbciParams;

use super::connection::read_message;
use super::*;
use crate::app::{Misbehaviour, MisbehaviourKind, Tx, Validator, Voter};

const VALIDATOR: Validator = Validator { id: [7; 32], power: 5 };

/// Answers only at each Flush. `script` gets the requests since the last, and hangs up with `None`.
fn serve(
    script: impl Fn(Vec<Call>) -> Option<Vec<Reply>> + Send + Sync + 'static,
) -> (Abci, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let (path, script) = (dir.path().join("app"), Arc::new(script));
    let listener = UnixListener::bind(&path).unwrap();
    let converse = move |mut stream: UnixStream| -> Option<()> {
        let mut asks = Vec::new();
        loop {
            match Request::decode(read_message(&mut stream).ok()?).unwrap().value.unwrap() {
                Call::Flush(_) => {
                    let replies = script(std::mem::take(&mut asks))?;
                    for reply in replies.into_iter().chain([Reply::Flush(ResponseFlush {})]) {
                        let bytes =
                            Response { value: Some(reply) }.encode_length_delimited_to_vec();
                        stream.write_all(&bytes).ok()?;
                    }
                }
                ask => asks.push(ask),
            }
        }
    };
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let converse = converse.clone();
            std::thread::spawn(move || converse(stream));
        }
    });
    (Abci::connect(&format!("unix://{}", path.display())).unwrap(), dir)
}

fn always(reply: Reply) -> (Abci, tempfile::TempDir) {
    serve(move |_| Some(vec![reply.clone()]))
}

fn start() -> ChainStart<'static> {
    ChainStart {
        chain_id: "t",
        time_ms: 0,
        validators: &[VALIDATOR],
        max_block_bytes: 1000,
        app_state: "",
        imported: None,
    }
}

fn block() -> Block<'static> {
    Block {
        height: 3,
        id: [1; 32],
        time_ms: 1500,
        proposer: VALIDATOR.id,
        txs: &[Tx { bytes: b"a", id: [0; 16] }, Tx { bytes: b"b", id: [1; 16] }],
        voters: &[Voter { validator: VALIDATOR, absent: true }],
        misbehaviour: &[Misbehaviour {
            kind: MisbehaviourKind::DuplicateVote,
            offender: VALIDATOR.id,
            power: 5,
            total_power: 9,
            height: 2,
            time_ms: 1000,
        }],
        next_view: Some([2; 32]),
    }
}

fn refusal<T: std::fmt::Debug>(outcome: Result<T, AppError>) -> String {
    outcome.unwrap_err().to_string()
}

#[test]
fn a_block_goes_out_and_its_outcome_comes_back() {
    let (mut app, _dir) = serve(|asks| match &asks[0] {
        Call::FinalizeBlock(block) => {
            let vote = &block.decided_last_commit.as_ref()?.votes[0];
            let offence = &block.misbehavior[0];
            assert_eq!(block.txs, ["a", "b"]);
            assert_eq!((block.height, block.time?.nanos, vote.block_id_flag), (3, 500_000_000, 1));
            // The first 20 bytes of the SHA-256 of 32 sevens.
            assert_eq!(
                hex::encode(&block.proposer_address),
                "4bb06f8e4e3a7715d201d573d0aa423762e55dab"
            );
            assert_eq!((&offence.validator, offence.total_voting_power), (&vote.validator, 9));
            Some(vec![Reply::FinalizeBlock(ResponseFinalizeBlock {
                tx_results: vec![
                    Default::default(),
                    ExecTxResult { code: 4, ..Default::default() },
                ],
                validator_updates: convert::init_chain(&start()).validators,
                app_hash: "hash".into(),
                ..Default::default()
            })])
        }
        _ => Some(vec![Reply::Commit(ResponseCommit { retain_height: 2 })]),
    });
    let outcome = app.execute(&block()).unwrap();
    assert_eq!((outcome.txs.get(0).code, outcome.txs.get(1).code), (0, 4));
    assert_eq!((outcome.app_hash, outcome.validator_updates), (b"hash".into(), vec![VALIDATOR]));
    assert_eq!(app.commit().unwrap(), Saved { height: 3, retain_height: Some(2) });
}

#[test]
fn results_are_all_or_none() {
    let finalize = |count| {
        let tx_results = vec![ExecTxResult::default(); count];
        let reply = ResponseFinalizeBlock { tx_results, ..Default::default() };
        always(Reply::FinalizeBlock(reply)).0.execute(&block())
    };
    assert_eq!(finalize(0).unwrap(), Outcome::default());
    assert!(finalize(1).unwrap().txs.get(1).log.contains("1 results for 2 transactions"));
}

#[test]
fn checks_are_pipelined_and_keep_their_order() {
    let (app, _dir) = serve(|asks| {
        let reply = |ask: &Call| {
            let Call::CheckTx(check) = ask else { return None };
            let (code, gas_used) = (check.tx[0].into(), asks.len() as i64);
            Some(Reply::CheckTx(ResponseCheckTx { code, gas_used, ..Default::default() }))
        };
        asks.iter().map(reply).collect()
    });
    let bytes: Vec<u8> = (0..20).collect();
    let results = app.reader().check_txs(&bytes.chunks(1).collect::<Vec<_>>()).unwrap();
    assert!(results.iter().map(|result| result.code).eq(0..20));
    assert_eq!(results[0].gas_used, CHECKS_IN_FLIGHT as i64);
}

#[test]
fn vote_extensions_and_foreign_validators_are_refused_at_the_start() {
    let init = |reply| always(Reply::InitChain(reply)).0.init_chain(&start());
    let abci = Some(AbciParams { vote_extensions_enable_height: 1 });
    let consensus_params = Some(ConsensusParams { abci, ..Default::default() });
    let extended = init(ResponseInitChain { consensus_params, ..Default::default() });
    assert!(refusal(extended).contains("needs vote extensions"));
    let mut validators = convert::init_chain(&start()).validators;
    assert!(
        init(ResponseInitChain { validators: validators.clone(), ..Default::default() }).is_ok()
    );
    validators[0].power += 1;
    assert!(
        refusal(init(ResponseInitChain { validators, ..Default::default() }))
            .contains("genesis.json")
    );
}

#[test]
fn a_dead_or_confused_application_is_named() {
    assert!(refusal(serve(|_| None).0.execute(&block())).contains("the application closed it"));
    let exception = Reply::Exception(ResponseException { error: "no\ngas".into() });
    assert!(refusal(always(exception).0.commit()).contains(r#"exception: "no\ngas""#));
    assert!(refusal(always(Reply::Echo(Default::default())).0.commit()).contains("ABCI 2.0"));
    let dir = tempfile::tempdir().unwrap();
    let nobody = Abci::connect_within(Address::Unix(dir.path().join("none")), Duration::ZERO);
    assert!(refusal(nobody.map(drop)).contains("cannot reach the ABCI application at unix://"));
}

#[test]
fn a_query_that_breaks_its_connection_does_not_spoil_the_next() {
    let (app, _dir) = serve(|asks| match &asks[0] {
        Call::Query(query) if query.data == "good" => {
            Some(vec![Reply::Query(ResponseQuery { value: "yes".into(), ..Default::default() })])
        }
        _ => None,
    });
    let ask = |data: &str| app.reader().query(&Query { data: data.into(), ..Query::default() });
    assert!(ask("bad").is_err());
    assert_eq!(ask("good").unwrap().value, b"yes");
}

#[test]
fn an_oversized_length_is_refused_before_anything_is_read() {
    for bytes in [&[0xff, 0xff, 0xff, 0xff, 0x0f][..], &[0x80; 20]] {
        assert_eq!(read_message(&mut &*bytes).unwrap_err().kind(), std::io::ErrorKind::InvalidData);
    }
}

#[test]
fn addresses_are_read_as_cometbft_writes_them() {
    for text in ["tcp://127.0.0.1:26658", " TCP://127.0.0.1:26658 ", "127.0.0.1:26658"] {
        assert_eq!(text.parse(), Ok(Address::Tcp("127.0.0.1:26658".into())));
    }
    for text in ["", "grpc://app:1", "tcp://app", "unix://"] {
        assert!(text.parse::<Address>().unwrap_err().contains("tcp://HOST:PORT"));
    }
}

#[test]
fn a_snapshot_is_copied_chunk_by_chunk_and_applied_to_an_empty_application() {
    use response_apply_snapshot_chunk::Result as Applied;
    use tendermint_proto::v0_38::abci::Snapshot as Listed;

    let listed = |height, format| Listed { height, format, chunks: 2, ..Listed::default() };
    let (mut source, _dir) = serve(move |asks| {
        Some(vec![match &asks[0] {
            Call::ListSnapshots(_) => Reply::ListSnapshots(ResponseListSnapshots {
                snapshots: vec![listed(30, 1), listed(30, 2), listed(20, 3)],
            }),
            Call::LoadSnapshotChunk(it) => Reply::LoadSnapshotChunk(ResponseLoadSnapshotChunk {
                chunk: format!("{} {} {}", it.height, it.format, it.chunk).into(),
            }),
            _ => return None,
        }])
    });
    assert_eq!(source.snapshot_interval(), Some(10));
    let mut copy = |height| {
        let mut bytes = Vec::new();
        source.executed = height;
        source.snapshot().unwrap().unwrap()(&mut bytes).map(|()| bytes)
    };
    assert!(copy(10).unwrap_err().to_string().contains("made none"));
    let bytes = copy(30).unwrap();
    // Validators of different builds must make the same bytes.
    assert_eq!(
        bytes,
        b"\x01\x06\0\0\0\x08\x1e\x10\x02\x18\x02\x06\0\0\x0030 2 0\x06\0\0\x0030 2 1"
    );

    // The application is at `height`, and gives these answers to the chunks.
    let restore = |height, answers: &'static [Applied]| {
        let (applied, seen) = crossbeam::channel::unbounded();
        let (mut app, _dir) = serve(move |asks| {
            Some(vec![match &asks[0] {
                Call::Info(_) => {
                    Reply::Info(ResponseInfo { last_block_height: height, ..Default::default() })
                }
                Call::OfferSnapshot(it)
                    if it.snapshot == Some(listed(30, 2)) && it.app_hash == "hash" =>
                {
                    let result = response_offer_snapshot::Result::Accept.into();
                    Reply::OfferSnapshot(ResponseOfferSnapshot { result })
                }
                Call::ApplySnapshotChunk(it) => {
                    let result = answers[applied.len()].into();
                    applied.send(it.chunk.clone()).ok()?;
                    Reply::ApplySnapshotChunk(ResponseApplySnapshotChunk {
                        result,
                        ..Default::default()
                    })
                }
                _ => return None,
            }])
        });
        let outcome = app.restore(30, b"hash", &mut &bytes[..]).map_err(|error| error.to_string());
        outcome.map(|()| seen.try_iter().collect::<Vec<_>>())
    };
    let applied = restore(0, &[Applied::Retry, Applied::Accept, Applied::Accept]);
    assert_eq!(applied.unwrap(), ["30 2 0", "30 2 0", "30 2 1"]);
    let aborted = restore(0, &[Applied::Accept, Applied::Abort]).unwrap_err();
    assert!(aborted.contains("chunk 1 with ABORT"), "{aborted}");
    assert!(restore(0, &[Applied::Retry; 6]).unwrap_err().contains("again and again"));
    assert!(restore(5, &[]).unwrap_err().contains("only into an empty application"));
}
