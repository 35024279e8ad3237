//! One experiment, and the settings that tell its runs apart.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;

use super::input::Run;

/// Where a result comes from, and its file's name. They are handled like settings.
pub const SOURCE: &str = "source";
pub const NAME: &str = "name";

/// The settings that runs are compared by, those that make the best axis first.
const SETTINGS: [&str; 14] = [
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

const MAX_LABEL_CHARS: usize = 40;

pub struct Section {
    pub title: String,
    /// In the order of `varying`'s values.
    pub runs: Vec<Run>,
    pub varying: Vec<&'static str>,
}

pub fn shortened(text: &str) -> String {
    let mut short: String =
        text.chars().filter(|c| !c.is_control()).take(MAX_LABEL_CHARS).collect();
    short.extend(text.chars().nth(MAX_LABEL_CHARS).map(|_| '…'));
    short
}

fn file_name(path: &Path) -> String {
    path.file_name().map_or("results".into(), |name| name.to_string_lossy().into())
}

impl Run {
    /// Empty if the run lacks it.
    pub fn setting(&self, key: &str) -> String {
        shortened(&match (key, &self.json["settings"][key]) {
            (SOURCE, _) if self.json["simulated"] == true => "simulated".into(),
            (SOURCE, _) => self.json["command"].as_str().unwrap_or("measured").into(),
            (NAME, _) => file_name(self.place()).trim_end_matches(".json").into(),
            (_, Value::Null) => String::new(),
            (_, Value::String(text)) => text.clone(),
            (_, other) => other.to_string(),
        })
    }

    /// These settings, in words.
    pub fn label(&self, keys: &[&str]) -> String {
        let part = |key: &&str| {
            let value = Some(self.setting(key)).filter(|value| !value.is_empty())?;
            Some(match *key {
                SOURCE | NAME | "crash" | "dissemination" | "placement" => value,
                "validators" => format!("N={value}"),
                "ring" | "profile" | "visible_links" => {
                    format!("{value} {}", key.replace('_', " "))
                }
                _ => format!("{key} {value}"),
            })
        };
        keys.iter().filter_map(part).collect::<Vec<_>>().join(", ")
    }
}

/// Orders the numbers within a text by their value, so that `random:5%` precedes `random:10%`.
fn natural(text: &str) -> Vec<(usize, Vec<u8>)> {
    let parts = text.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    parts
        .map(|part| (if part[0].is_ascii_digit() { part.len() } else { usize::MAX }, part.to_vec()))
        .collect()
}

pub fn group(runs: Vec<Run>) -> Vec<Section> {
    let mut groups: Vec<Vec<Run>> = Vec::new();
    for run in runs {
        match groups.iter_mut().find(|group| group[0].place().parent() == run.place().parent()) {
            Some(group) => group.push(run),
            None => groups.push(vec![run]),
        }
    }
    groups.into_iter().map(Section::new).collect()
}

impl Section {
    fn new(mut runs: Vec<Run>) -> Self {
        let values =
            |run: &Run, keys: &[&str]| keys.iter().map(|key| run.setting(key)).collect::<Vec<_>>();
        let distinct =
            |keys: &[&str]| runs.iter().map(|run| values(run, keys)).collect::<BTreeSet<_>>().len();
        let mut varying: Vec<_> =
            SETTINGS.into_iter().chain([SOURCE]).filter(|key| distinct(&[key]) > 1).collect();
        // The degree follows from the size, unless it was chosen.
        if distinct(&["validators", "degree"]) == distinct(&["validators"]) {
            varying.retain(|key| *key != "degree");
        }
        if varying.is_empty() || distinct(&varying) < runs.len() {
            varying.push(NAME);
        }
        runs.sort_by_cached_key(|run| {
            values(run, &varying).iter().map(|value| natural(value)).collect::<Vec<_>>()
        });
        let title = file_name(runs[0].place().parent().unwrap_or(Path::new("")));
        Self { title, runs, varying }
    }

    /// What all runs have in common, in words.
    pub fn shared(&self) -> String {
        let same =
            |key: &&str| self.runs.iter().all(|run| run.setting(key) == self.runs[0].setting(key));
        let keys: Vec<&str> =
            [SOURCE].into_iter().chain(SETTINGS).chain(["duration_s"]).filter(same).collect();
        self.runs[0].label(&keys)
    }

    pub fn varying_but(&self, keys: &[&str]) -> Vec<&'static str> {
        self.varying.iter().copied().filter(|key| !keys.contains(key)).collect()
    }
}
