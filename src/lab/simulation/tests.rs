use super::*;
use crate::chain::{Dissemination, Profile};
use crate::topology::RttMatrix;

/// Ten nodes for 12 s.
fn small(profile: Profile, dissemination: Dissemination) -> Scenario {
    let mut scenario = Scenario::new(Blueprint { profile, dissemination, ..Blueprint::new(10) });
    (scenario.duration, scenario.warmup) = (Duration::from_secs(12), Duration::from_secs(4));
    scenario.params.consensus.max_block_txs = 2000;
    scenario
}

fn run(scenario: &Scenario) -> RunResult {
    assert_eq!(scenario.check(), Ok(()));
    let result = scenario.run(|_, _| {}).unwrap();
    assert_eq!(result.agreement, Some(true));
    result
}

fn tuned_at(rate: u64) -> Scenario {
    Scenario { load: Rate::PerSecond(rate), ..small(Profile::Tuned, Dissemination::Duet) }
}

#[test]
fn the_same_seed_gives_the_same_bytes_and_another_does_not() {
    let mut scenario = Scenario { duration: Duration::from_secs(5), ..tuned_at(2000) };
    let (first, second) = (run(&scenario), run(&scenario));
    assert_eq!(serde_json::to_vec(&first).unwrap(), serde_json::to_vec(&second).unwrap());
    scenario.blueprint.seed = 1;
    assert_ne!(run(&scenario).extra["digest"], first.extra["digest"]);
}

#[test]
fn a_light_load_is_carried_in_full_and_no_sooner_than_light_allows() {
    let result = run(&tuned_at(3000));
    assert!((2850.0..3150.0).contains(&result.tps.unwrap()), "{result}");
    let (block, client) = (result.latency_ms.unwrap(), result.client_latency_ms.unwrap());
    assert!(block.mean > 150.0 && client.mean > block.mean, "{result}");
}

#[test]
fn a_trickle_takes_about_half_as_many_heights_as_a_stream() {
    let [trickle, stream] = [100, 8000].map(|rate| run(&tuned_at(rate)).blocks.unwrap());
    assert!(trickle * 10 < stream * 6, "{trickle} and {stream}");
}

#[test]
fn on_short_links_a_transaction_goes_in_the_next_block_however_slow_the_commits() {
    let mut scenario = tuned_at(2000);
    scenario.blueprint.rtts = RttMatrix::parse("region,a\na,0.3").unwrap();
    scenario.model.sync_us = 20_000.0;
    let result = run(&scenario);
    let (block, client) = (result.latency_ms.unwrap(), result.client_latency_ms.unwrap());
    assert!(client.mean < 2.0 * block.mean, "{result}");
}

#[test]
fn no_system_commits_faster_than_an_interface_receives() {
    let mut scenario = small(Profile::Tuned, Dissemination::Duet);
    scenario.model.host_mbit_s = 80.0;
    // A node need not receive the tenth of the blocks that it makes, but its clients send it those.
    assert!((3.0..10.0).contains(&run(&scenario).mb_per_s.unwrap()));
}

#[test]
fn trees_send_one_copy_and_gossip_several() {
    let copies =
        |dissemination| run(&small(Profile::Paper, dissemination)).copies_per_node.unwrap();
    assert!((0.8..1.1).contains(&copies(Dissemination::Duet)));
    assert!((0.8..1.1).contains(&copies(Dissemination::Kary)));
    assert!(copies(Dissemination::Gossip) > 2.0);
}

#[test]
fn nodes_that_are_out_of_the_schedule_fail_no_round_but_a_crashed_leader_does() {
    let absent = run(&Scenario { victims: Some(Victims::Random(20.0)), ..tuned_at(2000) });
    assert_eq!(absent.extra["failed_rounds"], 0.0);
    assert!(absent.tps.unwrap() > 1800.0, "{absent}");
    let coverage = absent.extra["tree_coverage"].as_array().unwrap();
    assert!(coverage.len() == 8 && coverage.iter().all(|share| share.as_f64().unwrap() <= 0.8));

    let leader = run(&Scenario {
        victims: Some(Victims::Leader),
        crash_at: Some(Duration::from_secs(5)),
        duration: Duration::from_secs(20),
        ..tuned_at(2000)
    });
    assert!(leader.extra["failed_rounds"].as_f64().unwrap() >= 1.0);
    assert!(leader.extra["timeline_tps"][19].as_f64().unwrap() > 0.0);
}

#[test]
fn a_regional_crash_takes_whole_regions() {
    let blueprint = Blueprint::new(100);
    let mut lost = [0; 10];
    for host in "region:33%".parse::<Victims>().unwrap().choose(&blueprint, None) {
        lost[blueprint.regions()[host.0]] += 1;
    }
    lost.sort();
    assert_eq!(lost[5..], [0, 3, 10, 10, 10]);
}

#[test]
fn slow_proposers_and_late_relays_delay_blocks_and_fail_no_round() {
    // Nothing routes around them in this profile.
    let healthy =
        Scenario { load: Rate::PerSecond(2000), ..small(Profile::Paper, Dissemination::Duet) };
    let late = Some(Lateness { who: Victims::Random(30.0), delay: Duration::from_secs(1) });
    let wait_ms = |result: &RunResult| result.client_latency_ms.as_ref().unwrap().mean;
    let healthy_ms = wait_ms(&run(&healthy));
    for (slow_proposers, late_relays) in [(late, None), (None, late)] {
        let result = run(&Scenario { slow_proposers, late_relays, ..healthy.clone() });
        assert!(wait_ms(&result) > healthy_ms + 300.0, "{healthy_ms} ms against {result}");
        assert_eq!(result.extra["failed_rounds"], 0.0);
    }
}

/// Seven nodes under full load, with the default ceilings.
fn seven_at(mbit_s: f64, seconds: u64, lines: Lines) -> Scenario {
    let mut scenario = Scenario { lines, ..Scenario::new(Blueprint::new(7)) };
    scenario.duration = Duration::from_secs(seconds);
    scenario.warmup = scenario.duration - Duration::from_secs(10);
    scenario.model.host_mbit_s = mbit_s;
    scenario
}

fn share_of_link(result: &RunResult, mbit_s: f64) -> f64 {
    result.mb_per_s.unwrap() * 8.0 / mbit_s
}

#[test]
fn slow_and_fast_lines_are_filled_with_one_copy_of_each_block() {
    for mbit_s in [20.0, 100.0, 500.0] {
        let result = run(&seven_at(mbit_s, 25, Lines::default()));
        assert!(share_of_link(&result, mbit_s) > 0.7, "{mbit_s}: {result}");
        assert!(result.copies_per_node.unwrap() < 1.05, "{mbit_s}: {result}");
        assert_eq!(result.extra["failed_rounds"], 0.0);
    }
}

#[test]
fn a_slow_host_does_not_set_the_pace() {
    let lines = Lines { slow_hosts: Some(Victims::Random(14.0)), dip: None };
    let result = run(&seven_at(100.0, 40, lines));
    assert!(share_of_link(&result, 100.0) > 0.65, "{result}");
}

#[test]
fn a_rate_that_halves_fails_no_round_and_leaves_nothing_behind() {
    let dip = Some(Duration::from_secs(10)..Duration::from_secs(20));
    let mut scenario = seven_at(100.0, 32, Lines { slow_hosts: None, dip });
    scenario.warmup = Duration::from_secs(5);
    let result = run(&scenario);
    let tps = |seconds: std::ops::Range<usize>| -> f64 {
        seconds.map(|second| result.extra["timeline_tps"][second].as_f64().unwrap()).sum::<f64>()
            / 5.0
    };
    assert!(tps(15..20) < 6500.0 && tps(27..32) > 0.85 * tps(5..10), "{result}");
    assert_eq!(result.extra["failed_rounds"], 0.0);
}

#[test]
fn late_relays_do_not_set_the_pace() {
    let late = Lateness { who: Victims::Random(29.0), delay: Duration::from_millis(2700) };
    let result =
        run(&Scenario { late_relays: Some(late), ..seven_at(100.0, 35, Lines::default()) });
    assert!(share_of_link(&result, 100.0) > 0.5, "{result}");
    assert!(result.copies_per_node.unwrap() < 1.05, "{result}");
}
