use super::*;
use crate::protocol::pace::Pace;

/// Keeps the pace's window in flight for a minute, on a network that commits `capacity` bytes a
/// second after at least 300 ms. Clients offer `offered`. Returns the last
/// latency, and the rate of the last 20 s.
fn drive(f: &mut Fixture, pace: &mut Pace, capacity: f64, offered: f64) -> (Duration, f64) {
    let (mut in_flight, mut latency) = (Vec::<(Moment, Moment, u32)>::new(), Duration::ZERO);
    let (mut proposed_at, mut free_at, mut parent_bytes) = (f.cx.now(), f.cx.now(), 0);
    pace.on_usual_wait(SECOND);
    let mut committed = 0.0;
    for step in 0..12_000 {
        f.wait(SECOND / 200);
        let (chain, now) = (&f.cx.chain, f.cx.now());
        for (seen_at, _, bytes) in in_flight.extract_if(.., |(_, done_at, _)| *done_at <= now) {
            pace.on_commit(chain, seen_at, bytes);
            latency = now - seen_at;
            committed += if step >= 8000 { f64::from(bytes) } else { 0.0 };
        }
        let bytes = in_flight.iter().map(|(.., bytes)| u64::from(*bytes)).sum();
        if pace.gap(chain, bytes, parent_bytes).is_some_and(|gap| now - proposed_at >= gap) {
            let waiting = offered * (now - proposed_at).as_secs_f64();
            (proposed_at, parent_bytes) = (now, waiting.min(pace.block_bytes(chain) as f64) as u32);
            free_at = free_at.max(now) + SECOND.mul_f64(f64::from(parent_bytes) / capacity);
            in_flight.push((now, free_at + SECOND * 3 / 10, parent_bytes));
        }
    }
    (latency, committed / 20.0)
}

#[test]
fn it_finds_any_networks_rate_and_keeps_the_queue_short() {
    let (mut f, mut pace) = (Fixture::new(Profile::Tuned, 0), Pace::default());
    for capacity in [1e7, 2e8, 2e7, 2e6, 5e7] {
        let (latency, rate) = drive(&mut f, &mut pace, capacity, 1e12);
        let share = rate / capacity;
        assert!(share > 0.9, "{share} of {capacity}");
        assert!(latency < 4 * SECOND / 5 + 6 * pace.block_time(&f.cx.chain), "{latency:?}");
    }
}

#[test]
fn a_light_load_does_not_lower_the_rate() {
    let (mut f, mut pace) = (Fixture::new(Profile::Tuned, 0), Pace::default());
    drive(&mut f, &mut pace, 5e7, 1e12);
    drive(&mut f, &mut pace, 5e7, 1e5);
    assert!(pace.bytes_per_s() > 4e7, "{}", pace.bytes_per_s());
}

#[test]
fn the_first_block_is_small_but_in_the_papers_profile() {
    let bytes = [Profile::Tuned, Profile::Paper].map(|it| Fixture::new(it, 0).cx.block_bytes());
    assert!(bytes[0] < 5_000_000 && bytes[1] == 10_000_000, "{bytes:?}");
}

#[test]
fn a_burst_of_commits_after_a_stall_does_not_raise_the_rate() {
    let (mut f, mut pace) = (Fixture::new(Profile::Tuned, 0), Pace::default());
    drive(&mut f, &mut pace, 5e7, 1e12);
    let stalled_at = f.cx.now();
    f.wait(3 * SECOND);
    for block in 0..30 {
        pace.on_commit(&f.cx.chain, stalled_at + SECOND / 10 * block, 5_000_000);
    }
    assert!(pace.bytes_per_s() < 7e7, "{}", pace.bytes_per_s());
}

#[test]
fn a_light_load_goes_in_few_blocks_that_still_take_the_shortest_paths() {
    let gap_under = |offered: f64| {
        let (mut f, mut pace) = (Fixture::new(Profile::Tuned, 0), Pace::default());
        let mut gap = pace.small_block_gap(&f.cx.chain);
        for _ in 0..1000 {
            f.wait(gap);
            pace.on_commit(&f.cx.chain, f.cx.now(), (offered * gap.as_secs_f64()) as u32);
            gap = pace.small_block_gap(&f.cx.chain);
        }
        gap
    };
    let chain = Fixture::new(Profile::Tuned, 0).cx.chain;
    let (longest, least) = (gap_under(0.0), gap_under(1e9));
    assert_eq!((longest, least), (chain.commit_travel_time() * 2 / 7, chain.min_block_gap()));

    let limit = f64::from(chain.epoch().plan.small_block_bytes());
    let offered = 2.0 * limit / longest.as_secs_f64();
    let filled = offered * gap_under(offered).as_secs_f64() / limit;
    assert!((0.8..0.95).contains(&filled), "{filled}");
}
