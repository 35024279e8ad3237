//! Signing a vote, and turning a quorum's votes into one checked certificate.

use criterion::{Criterion, criterion_group, criterion_main};
use duet::internals::{Bls, Keys, Signer, Verifier};

const MESSAGE: &[u8] = &[7; 120];

fn keys(seed: u8) -> Keys {
    Keys::from_seeds([seed; 32], [seed; 32]).unwrap()
}

fn sign(criterion: &mut Criterion) {
    // Each is new, as a node's votes are, and so has to be hashed to the curve.
    let (keys, mut heights) = (keys(0), 0_u64..);
    let mut vote =
        || heights.next().map(|it| keys.sign_vote(&[MESSAGE, &it.to_le_bytes()].concat()));
    criterion.bench_function("sign a vote", |b| b.iter(&mut vote));
}

/// The quorums of 4, 100 and 300 validators.
fn certify(criterion: &mut Criterion) {
    let bls = Bls::default();
    for quorum in [3, 67, 201] {
        let vote = |keys: Keys| (keys.vote_key(), keys.sign_vote(MESSAGE));
        let votes: Vec<_> = (0..quorum).map(keys).map(vote).collect();
        let (keys, signatures): (Vec<_>, Vec<_>) = votes.iter().copied().unzip();
        let sum = bls.aggregate(&signatures).unwrap();
        let mut group = criterion.benchmark_group(format!("{quorum} votes"));
        group.bench_function("aggregate", |b| b.iter(|| bls.aggregate(&signatures)));
        group.bench_function("check the aggregate", |b| {
            b.iter(|| assert!(bls.check_aggregate(&keys, MESSAGE, &sum)));
        });
        group.bench_function("check each", |b| b.iter(|| assert!(bls.check_each(&votes, MESSAGE))));
    }
}

criterion_group!(benches, sign, certify);
criterion_main!(benches);
