//! `duet sim` and `duet report`, as a user runs them.

use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

fn duet(dir: &Path, line: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_duet"))
        .current_dir(dir)
        .args(line.split(' '))
        .output()
        .unwrap()
}

#[test]
fn two_processes_write_the_same_result_and_it_makes_a_page() {
    let dir = tempfile::tempdir().unwrap();
    let line = "sim --validators 7 --load 1000 --batch 500 --duration 5s --set window=8 \
                --set model.jitter=0.1 --json";
    let (first, second) = (duet(dir.path(), line), duet(dir.path(), line));
    assert!(first.status.success(), "{}", String::from_utf8_lossy(&first.stderr));
    assert_eq!(first.stdout, second.stdout);
    let result: Value = serde_json::from_slice(&first.stdout).unwrap();
    assert_eq!((&result["simulated"], &result["agreement"]), (&true.into(), &true.into()));
    assert!((800.0..1200.0).contains(&result["tps"].as_f64().unwrap()));
    assert_eq!(result["settings"]["params"]["consensus"]["window"], 8);
    assert_eq!(result["settings"]["model"]["jitter"], 0.1);

    let file = dir.path().join("run");
    std::fs::write(&file, &first.stdout).unwrap();
    assert!(duet(dir.path(), "report run --out new/page.html").status.success());
    let page = std::fs::read_to_string(dir.path().join("new/page.html")).unwrap();
    assert!(page.contains("ap-southeast-2") && page.contains("(simulated)"));
    assert_eq!(duet(dir.path(), "report run --out run").status.code(), Some(2));
    assert_eq!(std::fs::read(file).unwrap(), first.stdout);
}

#[test]
fn a_scenario_that_cannot_run_is_wrong_usage_and_names_the_flag() {
    for (flags, complaint) in [
        ("--crash random:10", "random:10%"),
        ("--crash region:99%", "leaves none"),
        ("--crash leader --crash-at 40s", "--crash-at"),
        ("--slow-proposers leader", "--slow-proposers"),
        ("--late-relays random:1%", "picks none"),
        ("--relay-delay 1s", "--late-relays"),
        ("--batch 100000", "--batch"),
        ("--warmup 1m", "--warmup"),
        ("--tx-bytes 2000000", "--tx-bytes"),
        ("--set model.host_mbit_s=0", "model.host_mbit_s is 0"),
        ("--set consensus.windw=3", "window"),
    ] {
        let output = duet(Path::new("."), &format!("sim {flags}"));
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(complaint), "{flags}: {said}");
    }
}

#[test]
fn a_simulation_says_whether_the_offered_load_was_carried() {
    let sim = |load| {
        let line = format!("sim --validators 4 --duration 10s --batch 100 --load {load}");
        String::from_utf8(duet(Path::new("."), &line).stdout).unwrap()
    };
    assert!(sim("200").starts_with("offered load     200 tps, carried"));
    assert!(sim("50000").contains("50000 tps, NOT CARRIED"));
    assert!(sim("50000 --json").contains("\"load_carried\": false"));
}
