//! `duet plan`, on made-up networks.

mod common;

use std::fs;

use common::{duet, temp_dir, text};
use serde_json::{Value, json};

#[test]
fn the_json_holds_a_spanning_tree_over_the_links_for_each_proposer() {
    let plan = duet(&["plan", "--validators", "30", "--degree", "6", "--json"]).ok().json();
    let list = |value: &Value| value.as_array().unwrap().clone();
    let links: Vec<_> = list(&plan["links"]).iter().map(|link| json!([link[0], link[1]])).collect();
    assert_eq!((list(&plan["ring"]).len(), list(&plan["trees"]).len()), (30, 30));
    for (root, tree) in list(&plan["trees"]).iter().enumerate() {
        assert_eq!((&tree[root], tree), (&Value::Null, &plan["stripes"][root][0]));
        for node in (0..30).filter(|node| *node != root) {
            let parent = tree[node].as_u64().unwrap() as usize;
            assert!(links.contains(&json!([node.min(parent), node.max(parent)])));
        }
    }
}

#[test]
fn a_users_own_regions_are_placed_measured_and_drawn() {
    let dir = temp_dir();
    let [rtt, placement, svg] =
        ["rtt.csv", "nodes.csv", "plan.svg"].map(|name| dir.path().join(name));
    let table = "\u{feff}region;Zürich;R&D\r\nZürich;1;20,5\r\nR&D;20,5;2\r\n";
    fs::write(&rtt, table.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    fs::write(&placement, "region,nodes\nzürich,2\nR&D,1\n").unwrap();
    let files = ["--rtt", text(&rtt), "--placement", text(&placement), "--svg", text(&svg)];
    let plan = duet(&[&["plan", "--json"], &files[..]].concat()).ok().json();
    assert_eq!(plan["links"], json!([[0, 1, 1.0], [0, 2, 20.5], [1, 2, 20.5]]));
    assert!(fs::read_to_string(&svg).unwrap().contains(">R&amp;D<"));
}

#[test]
fn flags_that_no_network_satisfies_are_wrong_usage() {
    for flags in [
        &["--validators", "0"][..],
        &["--degree", "1"],
        &["--proposer", "10"],
        &["--rpc", "localhost:1", "--seed", "1"],
    ] {
        assert_eq!(duet(&[&["plan"], flags].concat()).code, Some(2), "{flags:?}");
    }
}
