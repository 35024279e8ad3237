//! Appending a full block to the log, and getting at one.

use std::hint::black_box;
use std::sync::Arc;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use duet::internals::{
    Batch, BlockId, Bodies, Body, BodyLog, Header, HeaderFields, Height, InstanceId, OsDisk,
    Params, Root, ValidatorIndex,
};

const SEGMENT_BYTES: u64 = 64_000_000;

/// 10,000 transactions of 1 kB.
fn full_body() -> Arc<Body> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut tx = || std::iter::repeat_with(|| rng.u8(..)).take(1000).collect::<Vec<u8>>();
    let txs: Vec<_> = (0..10_000).map(|_| tx()).collect();
    let batches: Vec<_> =
        txs.chunks(250).map(|txs| Arc::new(Batch::from_txs(txs).unwrap())).collect();
    Arc::new(Body::build(&batches).unwrap())
}

fn header(height: Height, body: &Body) -> Arc<Header> {
    let instance = InstanceId { height, parent: BlockId([0; 32]) };
    Arc::new(Header::new(HeaderFields::of(instance, ValidatorIndex(0), height.0, body)))
}

fn storage(criterion: &mut Criterion) {
    // On the build's disk, since /tmp may be memory.
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let root = Root { disk: Arc::new(OsDisk), dir: dir.path().into(), genesis: BlockId([0; 32]) };
    let (mut log, _) = BodyLog::open(&root, Height(0), SEGMENT_BYTES).unwrap();
    let (body, mut height) = (full_body(), Height(0));
    let mut append = || {
        height = height.next();
        log.trim(height.minus(20)).unwrap();
        log.append(&[(header(height, &body), Arc::clone(&body))]).unwrap().remove(0)
    };
    let mut group = criterion.benchmark_group("block");
    group.sample_size(20).throughput(Throughput::BytesDecimal(body.tx_bytes() as u64));
    group.bench_function("append durably", |bench| bench.iter(&mut append));

    let (block, bodies, params) = (append(), Bodies::new(&root), Params::default().consensus);
    group.bench_function("read and validate", |bench| {
        bench.iter(|| bodies.body(&block, &params).unwrap())
    });
    group.bench_function("read as chunks", |bench| {
        bench.iter(|| bodies.chunks(&block, block.header.all_chunks()).unwrap());
    });
    group.throughput(Throughput::Elements(body.tx_count().into()));
    group.bench_function("visit transactions", |bench| {
        bench.iter(|| black_box(&body).txs().map(|tx| u64::from(tx[0])).sum::<u64>());
    });
    group.finish();
}

criterion_group!(benches, storage);
criterion_main!(benches);
