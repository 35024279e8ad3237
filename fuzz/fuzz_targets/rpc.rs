//! All that parses a client's bytes. The first byte picks the parser.

#![no_main]

use duet::internals::jsonrpc::query::Query;
use duet::internals::jsonrpc::{Call, Message, Params};
use duet::internals::{
    Batch, Budget, ConsensusParams, Cutter, FrameReader, append_tx, batch_limits,
};

libfuzzer_sys::fuzz_target!(|input: &[u8]| match input {
    [b'j', json @ ..] => drop(Message::parse(json)),
    [b'u', uri @ ..] => call_by_uri(&String::from_utf8_lossy(uri)),
    [b'q', text @ ..] => match_query(&String::from_utf8_lossy(text)),
    [b'b', piece_bytes @ 1..=255, body @ ..] => {
        assert_eq!(cut(body, (*piece_bytes).into()), cut(body, usize::MAX));
    }
    [b'w', frames @ ..] => read_frames(frames),
    _ => {}
});

fn call_by_uri(uri: &str) {
    let (method, form) = uri.split_once('?').unwrap_or((uri, ""));
    Params::from_form(form.as_bytes()).and_then(|params| Call::new(method, params)).ok();
}

/// The first line is the query, and the others are values.
fn match_query(text: &str) {
    if let Ok(query) = Query::parse(text.lines().next().unwrap_or("").into()) {
        query.matches(|_| text.lines().skip(1));
    }
}

/// The batches are within the limits, and hold the body up to its first fault.
fn cut(body: &[u8], piece_bytes: usize) -> (Vec<Batch>, bool) {
    let defaults = duet::internals::Params::default().consensus;
    let params =
        ConsensusParams { max_block_bytes: 64, max_block_txs: 4, max_tx_bytes: 48, ..defaults };
    let (mut cutter, mut batches) = (Cutter::new(&params), Vec::new());
    let outcome = body.chunks(piece_bytes).try_for_each(|mut piece| {
        while let Some(batch) = cutter.cut(&mut piece)? {
            batches.push(batch);
        }
        Ok(())
    });
    let is_whole = outcome.and_then(|()| cutter.check_end()).is_ok();
    batches.extend(cutter.rest());
    let ((max_bytes, max_txs), mut joined) = (batch_limits(&params), Vec::new());
    for batch in &batches {
        assert!(batch.tx_bytes() <= max_bytes && batch.tx_count() as usize <= max_txs);
        batch.txs().for_each(|tx| append_tx(&mut joined, tx));
    }
    assert!(body.starts_with(&joined) && is_whole == (joined == body));
    (batches, is_whole)
}

/// However the frames end, all of the budget comes back.
fn read_frames(frames: &[u8]) {
    let budget = Budget::new(20_000);
    let mut reader = FrameReader::new(frames, 30_000, budget.clone());
    while futures_lite::future::block_on(reader.next()).is_ok() {}
    drop(reader);
    assert!(budget.empty_share().grow(20_000));
}
