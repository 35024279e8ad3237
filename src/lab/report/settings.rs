//! Which settings tell the runs of an experiment apart.
//!
//! A result lists every setting, and many follow from a few: a profile decides a dozen parameters.
//! Those that were chosen are shown, and the others only if nothing else tells two runs apart.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::input::Run;
use super::section::{NAME, SOURCE};
use crate::chain::{Params, Profile};

/// Those that have flags of their own, the ones that make the best axis first.
pub const MAIN: [&str; 14] = [
    "validators",
    "tree_timer_ms",
    "crash",
    "dissemination",
    "placement",
    "ring",
    "profile",
    "degree",
    "visible_links",
    "tx_bytes",
    "wan",
    "seed",
    "batch",
    "load",
];

/// What those flags set as well, under another name.
const ECHOES: [&str; 10] = [
    "params.topology.dissemination",
    "params.topology.ring",
    "params.topology.extra_degree",
    "params.consensus.tree_timer_ms",
    "params.consensus.max_block_bytes",
    "params.consensus.max_block_txs",
    "params.consensus.max_tx_bytes",
    "params.topology.tree_payload_bytes",
    "config.storage.tx_index",
    "config.wan.",
];

/// Far more than a result has, and than a table can show.
const MAX_SETTINGS: usize = 400;
const MAX_VARYING: usize = 24;
const MAX_PATH_BYTES: usize = 200;

/// Each single value in `settings`, by its dotted path.
pub fn flatten(settings: &Value) -> BTreeMap<String, String> {
    let (mut flat, mut open) = (BTreeMap::new(), vec![(String::new(), settings)]);
    while let Some((prefix, table)) = open.pop() {
        for (key, value) in table.as_object().into_iter().flatten() {
            if prefix.len() + key.len() > MAX_PATH_BYTES || flat.len() == MAX_SETTINGS {
                continue;
            }
            let path = format!("{prefix}{key}");
            let text = match value {
                Value::Null => continue,
                Value::String(text) => text.clone(),
                // A placement from a file is an object around a list.
                _ if MAIN.contains(&path.as_str()) => value.to_string(),
                Value::Array(_) => continue,
                Value::Object(_) => {
                    open.push((path + ".", value));
                    continue;
                }
                _ => value.to_string(),
            };
            flat.insert(path, text);
        }
    }
    flat
}

/// The parameters that the run's profile and size give.
fn defaults(run: &Run) -> BTreeMap<String, String> {
    let profile = if run.setting("profile") == "paper" { Profile::Paper } else { Profile::Tuned };
    flatten(
        &json!({ "params": Params::new(profile, run.setting("validators").parse().unwrap_or(0)) }),
    )
}

/// The keys whose values differ, in the order of the table's columns.
pub fn varying(runs: &[Run]) -> Vec<String> {
    let distinct = |keys: &[&str]| {
        let values = |run: &Run| keys.iter().map(|key| run.setting(key)).collect::<Vec<_>>();
        runs.iter().map(values).collect::<BTreeSet<_>>().len()
    };
    let mut keys: Vec<&str> = MAIN.into_iter().filter(|key| distinct(&[key]) > 1).collect();
    // The degree follows from the size, unless it was chosen.
    if distinct(&["validators", "degree"]) == distinct(&["validators"]) {
        keys.retain(|key| *key != "degree");
    }
    let others: BTreeSet<&str> =
        runs.iter().flat_map(|run| run.settings.keys()).map(String::as_str).collect();
    let others =
        others.into_iter().filter(|key| !MAIN.contains(key) && ![SOURCE, NAME].contains(key));
    let others: Vec<&str> = others.take(MAX_SETTINGS).filter(|key| distinct(&[key]) > 1).collect();

    let defaults: Vec<_> = runs.iter().map(defaults).collect();
    let was_set = |key: &&str| {
        let values = || runs.iter().map(|run| run.settings.get(*key));
        let is_default =
            values().zip(&defaults).all(|(value, it)| value.is_none() || value == it.get(*key));
        key.contains('.')
            && !ECHOES.iter().any(|echo| key.starts_with(echo))
            && !is_default
            && values().flatten().collect::<BTreeSet<_>>().len() > 1
    };
    keys.extend(others.iter().copied().filter(was_set));
    keys.truncate(MAX_VARYING);

    // Flags come before the parameters that they set, and both before the times that follow them.
    let mut rest = others;
    rest.sort_by_key(|key| (key.ends_with("_s") && *key != "duration_s", key.contains('.')));
    let mut told_apart = distinct(&[&keys[..], &[SOURCE]].concat());
    for key in rest {
        if told_apart == runs.len() || keys.len() == MAX_VARYING {
            break;
        }
        let with_it = distinct(&[&keys[..], &[SOURCE, key]].concat());
        if with_it > told_apart {
            told_apart = with_it;
            keys.push(key);
        }
    }
    // A curve joins the runs of one sweep in this order.
    keys.sort_by_key(|key| ["batch", "load"].contains(key));
    keys.extend((distinct(&[SOURCE]) > 1).then_some(SOURCE));
    if keys.is_empty() || told_apart < runs.len() {
        keys.push(NAME);
    }
    keys.into_iter().map(String::from).collect()
}
