//! A block body, valid and then altered, either fails validation or is all that its header says.

#![no_main]

use std::sync::Arc;

use duet::internals::{
    Batch, BlockId, Body, Header, HeaderFields, Height, InstanceId, Params, ValidatorIndex,
};

/// The transactions of each batch, and bytes to overwrite, counted from the end where the offsets are.
type Input<'a> = (Vec<(u8, u8)>, Vec<Vec<&'a [u8]>>);

libfuzzer_sys::fuzz_target!(|input: Input<'_>| {
    let (edits, batches) = input;
    let batches: Vec<_> =
        batches.iter().filter_map(|txs| Batch::from_txs(txs).ok()).map(Arc::new).collect();
    let built = Body::build(&batches).unwrap();
    let mut bytes = built.bytes().to_vec();
    for (back, byte) in edits {
        if let Some(place) = bytes.iter_mut().nth_back(back.into()) {
            *place = byte;
        }
    }
    let instance = InstanceId { height: Height(1), parent: BlockId([0; 32]) };
    let header = Header::new(HeaderFields::of(instance, ValidatorIndex(0), 1, &built));
    let is_intact = bytes == built.bytes();
    match Body::assemble(&header, &[bytes.into()], &Params::default().consensus) {
        Ok(body) if is_intact => assert_eq!(body, built),
        Ok(body) => {
            assert_eq!(body.txs().filter(|tx| !tx.is_empty()).count(), header.tx_count as usize);
            assert_eq!(body.txs().map(<[u8]>::len).sum::<usize>(), header.tx_bytes as usize);
            assert_eq!(body.batch_ends().last(), Some(&header.tx_count));
        }
        Err(error) => assert!(!is_intact, "{error}"),
    }
});
