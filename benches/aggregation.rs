//! Signing a vote, and turning a quorum's votes into one checked certificate.

use criterion::{Criterion, criterion_group, criterion_main};
use duet::internals::{Bls, Keys, Signer, Verifier};

const MESSAGE: &[u8] = &[7; 120];

fn keys(seed: u8) -> Keys {
    Keys::from_seeds([seed; 32], [seed; 32]).unwrap()
}

fn sign(criterion: &mut Criterion) {
    let keys = keys(0);
    criterion.bench_function("sign a vote", |b| b.iter(|| keys.sign_vote(MESSAGE)));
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
