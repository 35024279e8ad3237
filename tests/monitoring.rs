//! `/metrics` and the logs, against the dashboard, the alerts and the manual that describe them.

mod common;

use std::collections::BTreeSet;
use std::fs;
use std::io::{ErrorKind, Seek, Write};

use common::{Network, command, wait_until};
use rustix::process::Signal;
use serde_json::Value;

const DASHBOARD: &str = include_str!("../docs/monitoring/grafana.json");
const ALERTS: &str = include_str!("../docs/monitoring/alerts.yml");
const MANUAL: &str = include_str!("../docs/monitoring.md");

fn metric_names<'a>(texts: impl IntoIterator<Item = &'a str>) -> BTreeSet<&'a str> {
    let words = |text: &'a str| text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let is_metric = |word: &&str| word.starts_with("duet_") || word.starts_with("process_");
    texts.into_iter().flat_map(words).filter(is_metric).collect()
}

fn check_with_promtool(what: &[&str], page: &str) {
    let mut input = tempfile::tempfile().unwrap();
    input.write_all(page.as_bytes()).unwrap();
    input.rewind().unwrap();
    match command("promtool").arg("check").args(what).stdin(input).output() {
        Ok(output) => assert!(output.status.success(), "{output:?}"),
        Err(error) if error.kind() == ErrorKind::NotFound && std::env::var_os("CI").is_none() => {
            eprintln!("promtool is not installed, so the format is not checked");
        }
        Err(error) => panic!("cannot run promtool, from the prometheus package: {error}"),
    }
}

#[test]
fn the_metrics_are_well_formed_and_match_the_dashboard_the_alerts_and_the_manual() {
    // A validator that is missed has a sample of its own, with its name in it.
    let mut network = Network::new(2);
    let genesis = network.home(0).join("genesis.json");
    let renamed = fs::read_to_string(&genesis).unwrap().replace("node1", r#"a\"} 1\\"#);
    fs::write(genesis, renamed).unwrap();
    network.start(0);
    let sample = r#"duet_validator_missing{validator="a\"} 1\\"} 1"#;
    wait_until("the sample", || network.get(0, "metrics").unwrap().contains(sample));
    let page = network.get(0, "metrics").unwrap();
    check_with_promtool(&["metrics"], &page);
    check_with_promtool(&["rules", "/dev/stdin"], ALERTS);

    let samples = metric_names(page.lines().filter(|line| !line.starts_with('#')));
    assert!(serde_json::from_str::<Value>(DASHBOARD).unwrap()["panels"].is_array());
    let used = metric_names([DASHBOARD, ALERTS]);
    assert!(used.len() > 20);
    assert_eq!(used.difference(&samples).collect::<Vec<_>>(), [&""; 0]);
    let families = metric_names(page.lines().filter(|line| line.starts_with("# TYPE")));
    assert_eq!(families, metric_names([MANUAL]));
    let kinds = page.lines().filter_map(|line| line.strip_prefix("duet_problem{kind=\""));
    for kind in kinds.filter_map(|rest| rest.split('"').next()) {
        assert!(MANUAL.contains(&format!("| `{kind}` |")) && ALERTS.contains(kind), "{kind}");
    }
}

#[test]
fn a_healthy_network_counts_its_work_and_logs_only_its_start_and_stop() {
    let mut network = Network::new(2);
    network.configure(0, "log.format=json");
    network.start_all();
    network.submit(1, "a=1\nb=2\nc=3\n");
    wait_until("the count", || network.metric(0, "duet_executed_txs_total") == 3.0);
    assert_eq!(network.metric(0, "duet_executed_bytes_total"), 9.0);
    assert_eq!(network.metric(1, "duet_accepted_txs_total"), 3.0);
    assert_eq!(network.metric(0, "duet_peers{kind=\"known\"}"), 1.0);
    assert_eq!(network.metric(0, "duet_missing_peers"), 0.0);
    assert!(network.metric(0, "duet_stage_seconds_count{stage=\"committed\"}") >= 1.0);

    network.process(0).signal(Signal::INT);
    let log = network.wait_for_exit(0).ok().stderr;
    let message = |line| serde_json::from_str::<Value>(line).unwrap()["message"].take();
    // A loaded machine can hold a node up for longer than a round lasts, and it then says so.
    let lines = log.lines().filter(|line| !line.contains("round") && !line.contains("\"problem\""));
    let messages = lines.map(message);
    assert_eq!(messages.collect::<Vec<_>>(), ["started", "stopping"]);
    wait_until("the loss to show", || network.metric(1, "duet_missing_peers") == 1.0);
}
