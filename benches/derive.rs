//! How long a node takes to derive the ring and all trees of a view: `cargo bench --bench derive`.

use std::time::Duration;

use criterion::{BenchmarkId, Criterion, SamplingMode, criterion_group, criterion_main};
use duet::internals::{Blueprint, Plan, Profile, View};

fn derive(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("derive");
    group.sample_size(10).sampling_mode(SamplingMode::Flat);
    group.warm_up_time(Duration::from_millis(100)).measurement_time(Duration::from_secs(2));
    for validators in [100, 300, 1000] {
        for (name, profile) in [("tuned", Profile::Tuned), ("paper", Profile::Paper)] {
            let genesis = Blueprint { profile, ..Blueprint::new(validators) }.mock_genesis();
            let view = View::from_genesis(&genesis);
            group.bench_function(BenchmarkId::new(name, validators), |bencher| {
                bencher.iter(|| Plan::derive(view.clone(), &genesis.params.topology));
            });
        }
    }
    group.finish();
}

criterion_group!(benches, derive);
criterion_main!(benches);
