//! What a node does to each byte that it receives: check its chunk, and name its transaction.

use std::hint::black_box;

use bytes::Bytes;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use duet::internals::{BlockId, Chunk, Hash, Message, TxId, chunk_bytes};

fn check_a_chunk(criterion: &mut Criterion) {
    let data = Bytes::from(vec![7; chunk_bytes(10_000_000)]);
    let chunk = Chunk { block: BlockId([1; 32]), index: 0, hash: Hash::of(&data), data };
    let (message, mut head) = (Message::Chunk(chunk), Vec::new());
    let tail = message.encode(&mut head).unwrap();
    let frame = Bytes::from([&head[..], &tail].concat());
    let mut group = criterion.benchmark_group("chunk of a 10 MB block");
    group.throughput(Throughput::BytesDecimal(frame.len() as u64));
    group.bench_function("decode and hash", |b| b.iter(|| Message::decode(frame.clone()).unwrap()));
}

fn name_transactions(criterion: &mut Criterion) {
    let data = vec![7; 1_000_000];
    for tx_bytes in [250, 1000] {
        let txs = || black_box(&data).chunks(tx_bytes);
        let mut group = criterion.benchmark_group(format!("ids of {tx_bytes}-byte transactions"));
        group.throughput(Throughput::BytesDecimal(data.len() as u64));
        group.bench_function("together", |b| b.iter(|| TxId::of_each(txs())));
        group.bench_function("one by one", |b| b.iter(|| txs().map(TxId::of).collect::<Vec<_>>()));
    }
}

criterion_group!(benches, check_a_chunk, name_transactions);
criterion_main!(benches);
