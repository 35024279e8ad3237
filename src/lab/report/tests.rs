use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;
use crate::chain::{Params, Profile};

fn result(tps: f64, settings: Value) -> Value {
    json!({
        "version": 1, "command": "sim", "simulated": true, "settings": settings,
        "tps": tps, "latency_ms": { "mean": 1500.0 }, "agreement": true,
    })
}

fn write(files: &[(&str, Value)]) -> TempDir {
    let dir = TempDir::new().unwrap();
    for (name, json) in files {
        let path = dir.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, json.to_string()).unwrap();
    }
    dir
}

fn read(dir: &TempDir) -> Report {
    Report::read(&[dir.path().into()]).unwrap()
}

#[test]
fn each_directory_is_an_experiment_plotted_by_what_varies_in_it() {
    let point =
        |tps, validators, batch| result(tps, json!({ "validators": validators, "batch": batch }));
    let report = read(&write(&[
        ("size/a.json", point(700.0, 100, 1000)),
        ("size/b.json", point(900.0, 100, 5000)),
        ("size/c.json", point(800.0, 100, 20_000)),
        ("size/d.json", point(300.0, 20, 1000)),
        ("again/one/result.json", point(1.0, 4, 1)),
        ("again/two/result.json", point(2.0, 4, 1)),
        ("again/genesis.json", json!({ "version": 1 })),
    ]));
    let [(again, _), (size, charts)] = &report.sections[..] else { panic!("not two sections") };
    assert_eq!(
        (again.varying_but(&[]), size.varying_but(&[])),
        (vec!["name"], vec!["validators", "batch"])
    );
    assert!(report.skipped[0].contains("genesis.json: it is no result"));
    let names: Vec<_> = charts.iter().map(|chart| chart.name.as_str()).collect();
    assert_eq!(names, ["curve-100", "throughput", "latency"]);
    assert_eq!(charts[1].title, "Throughput at the peak (simulated)");
    assert_eq!(charts[1].series[0].points, [(0.0, 300.0), (1.0, 900.0)]);
}

/// A run's settings as `sim` writes them, with this window.
fn settings(profile: Profile, validators: usize, window: u32) -> Value {
    let mut params = Params::new(profile, validators);
    params.consensus.window = window;
    json!({ "profile": profile, "validators": validators, "params": params })
}

#[test]
fn a_parameter_that_was_set_is_a_column_and_an_axis_but_one_that_follows_the_profile_is_not() {
    let run = |profile, validators, window| result(1.0, settings(profile, validators, window));
    let dir = write(&[
        ("a/1.json", run(Profile::Tuned, 10, 4)),
        ("a/2.json", run(Profile::Tuned, 10, 16)),
        ("b/1.json", run(Profile::Tuned, 10, 4)),
        ("b/2.json", run(Profile::Paper, 100, 16)),
    ]);
    let report = read(&dir);
    let [(_, charts), (mixed, _)] = &report.sections[..] else { panic!("not two sections") };
    assert_eq!(charts[0].x_label, "window");
    assert_eq!(mixed.varying, ["validators", "profile", "params.consensus.window"]);
    let html = report.html(dir.path()).unwrap();
    assert!(html.find("<th>window</th>").unwrap() < html.find("<svg").unwrap());
}

#[test]
fn a_series_keeps_its_colour_where_others_are_missing_and_legends_omit_what_all_share() {
    let mut files = Vec::new();
    let kinds = [(10, "duet", 1), (10, "kary", 2), (50, "kary", 2), (50, "gossip", 2)];
    for ((validators, kind, seed), batch) in kinds.into_iter().flat_map(|it| [(it, 1), (it, 2)]) {
        let settings = json!({ "validators": validators, "dissemination": kind, "seed": seed, "batch": batch });
        files.push((format!("{validators}{kind}{batch}.json"), result(1.0, settings)));
    }
    let report =
        read(&write(&files.iter().map(|(name, json)| (&**name, json.clone())).collect::<Vec<_>>()));
    let [small, large, ..] = &report.sections[0].1[..] else { panic!("too few charts") };
    let colour = |chart: &Chart, at: usize| report.palette.colour(&chart.series[at]);
    assert_eq!((&*large.note, &*large.series[1].label), ("seed 2", "kary"));
    assert_eq!(colour(small, 1), colour(large, 1));
    assert!(colour(small, 0) != colour(small, 1) && colour(large, 0) != colour(large, 1));
    assert_ne!(colour(small, 0), colour(large, 0), "duet and gossip share no plot, but a section");
}

#[test]
fn a_laggard_is_not_shown_as_a_fork() {
    let mut run = result(1.0, json!({}));
    (run["agreement"], run["disagreement"]) = (false.into(), json!({ "kind": "laggard" }));
    let dir = write(&[("a.json", run)]);
    let html = read(&dir).html(dir.path()).unwrap();
    assert!(html.contains("a node lags") && !html.contains("NO") && !html.contains("<svg"));
}

#[test]
fn text_from_files_stays_text() {
    let attack = "\"><script>x</script>";
    let mut run = result(1.0, json!({ "crash": attack, "validators": attack, "batch": 1 }));
    run["region_latency_ms"] = json!({ attack: { "mean": 1 }, "b": { "mean": 2 } });
    run["attachments"] = json!([
        { "name": attack, "path": "javascript:x \"y\".log" },
        { "name": "outside", "path": "../secret" },
    ]);
    let dir = write(&[("<img>/<img>.json", run), ("<img>/b.json", result(2.0, json!({})))]);
    fs::write(dir.path().join("<img>/c.json"), result(3.0, json!({ attack: 1 })).to_string())
        .unwrap();
    let report = read(&dir);
    let html = report.html(&dir.path().canonicalize().unwrap()).unwrap();
    assert!(!html.contains("<script") && !html.contains("<img") && !html.contains("secret"));
    assert!(html.contains("&lt;script&gt;"));
    assert!(html.contains("href=\"./%3Cimg%3E/javascript%3Ax%20%22y%22.log\""));
    for (name, svg) in report.plots().unwrap() {
        assert!(!name.contains(['<', '/', '.']) && !svg.contains("<script"));
    }
}

#[test]
fn figures_that_are_missing_or_absurd_still_make_a_page() {
    let mut empty = result(0.0, json!({ "load": "max" }));
    (empty["tps"], empty["latency_ms"], empty["agreement"]) =
        (Value::Null, Value::Null, false.into());
    let mut absurd = result(1e300, json!({ "load": 5, "seed": 1 }));
    absurd["timeline_tps"] = json!([-1e300, "x", 0]);
    let dir = write(&[("a.json", empty), ("b.json", absurd)]);
    let html = read(&dir).html(dir.path()).unwrap();
    assert!(html.contains("<strong>NO</strong>") && html.contains("<svg"));
}

#[test]
fn a_named_file_that_is_no_result_is_an_error() {
    let newer = json!({ "version": 99, "simulated": true, "settings": {} });
    let hidden = json!({ "$serde_json::private::RawValue": result(1.0, json!({})).to_string() });
    let dir = write(&[("list.json", json!([1])), ("newer.json", newer), ("hidden.json", hidden)]);
    for (name, complaint) in [
        ("list.json", "no result"),
        ("newer.json", "upgrade"),
        ("gone", "gone"),
        ("hidden.json", "first key"),
    ] {
        let error = Report::read(&[dir.path().join(name)]).err().unwrap().to_string();
        assert!(error.contains(complaint) && error.contains(name), "{error}");
    }
}

#[test]
fn the_order_of_keys_does_not_change_the_page() {
    let page = |settings| {
        let dir = write(&[("a/r.json", result(700.0, settings))]);
        read(&dir).html(dir.path()).unwrap()
    };
    assert_eq!(
        page(json!({ "validators": 4, "placement": { "regions": [], "name": "x" } })),
        page(json!({ "placement": { "name": "x", "regions": [] }, "validators": 4 })),
    );
}

#[test]
fn a_sweep_of_sizes_is_one_series_although_the_degree_follows_the_size() {
    let point = |validators, degree, extra_degree| {
        let mut settings = settings(Profile::Paper, validators, 8);
        settings["degree"] = json!(degree);
        settings["params"]["topology"]["extra_degree"] = json!(extra_degree);
        result(700.0, settings)
    };
    let report = read(&write(&[("a.json", point(50, 20, 15)), ("b.json", point(100, 40, 34))]));
    let (section, charts) = &report.sections[0];
    assert_eq!(section.varying_but(&[]), ["validators"]);
    assert_eq!(charts[0].series.len(), 1);
}
