//! One experiment, and the settings that tell its runs apart.

use std::path::Path;

use super::input::Run;
use super::settings::{self, MAIN};

/// Where a result comes from, and its file's name. They are handled like settings.
pub const SOURCE: &str = "source";
pub const NAME: &str = "name";

const MAX_LABEL_CHARS: usize = 40;

pub struct Section {
    pub title: String,
    /// In the order of `varying`'s values.
    pub runs: Vec<Run>,
    pub varying: Vec<String>,
}

pub fn shortened(text: &str) -> String {
    cut_to(text, MAX_LABEL_CHARS)
}

pub fn cut_to(text: &str, chars: usize) -> String {
    let mut short: String = text.chars().filter(|c| !c.is_control()).take(chars).collect();
    short.extend(text.chars().nth(chars).map(|_| '…'));
    short
}

fn file_name(path: &Path) -> String {
    path.file_name().map_or("results".into(), |name| name.to_string_lossy().into())
}

impl Run {
    /// Empty if the run lacks it.
    pub fn setting(&self, key: &str) -> String {
        shortened(&match key {
            SOURCE if self.json["simulated"] == true => "simulated".into(),
            SOURCE => self.json["command"].as_str().unwrap_or("measured").into(),
            NAME => file_name(self.place()).trim_end_matches(".json").into(),
            _ => self.settings.get(key).cloned().unwrap_or_default(),
        })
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
        let varying = settings::varying(&runs);
        runs.sort_by_cached_key(|run| {
            varying.iter().map(|key| natural(&run.setting(key))).collect::<Vec<_>>()
        });
        let title = file_name(runs[0].place().parent().unwrap_or(Path::new("")));
        Self { title, runs, varying }
    }

    /// What all runs have in common, in words.
    pub fn shared(&self) -> String {
        let same =
            |key: &&str| self.runs.iter().all(|run| run.setting(key) == self.runs[0].setting(key));
        let keys: Vec<&str> =
            [SOURCE].into_iter().chain(MAIN).chain(["duration_s"]).filter(same).collect();
        self.label(&self.runs[0], &keys)
    }

    pub fn varies(&self, key: &str) -> bool {
        self.varying.iter().any(|other| other == key)
    }

    pub fn varying_but(&self, keys: &[&str]) -> Vec<&str> {
        self.varying.iter().map(String::as_str).filter(|key| !keys.contains(key)).collect()
    }

    /// A setting goes by the last part of its path, unless another has the same.
    pub fn heading(&self, key: &str) -> String {
        let last = |key: &'_ str| key.rsplit('.').next().unwrap_or_default().to_owned();
        let is_shared = self.varying.iter().any(|other| other != key && last(other) == last(key));
        shortened(&if is_shared { key.into() } else { last(key) }).replace('_', " ")
    }

    /// Each of these settings that `run` has, in words.
    pub fn words(&self, run: &Run, keys: &[&str]) -> Vec<String> {
        let part = |key: &&str| {
            let value = Some(run.setting(key)).filter(|value| !value.is_empty())?;
            Some(match *key {
                SOURCE | NAME | "crash" | "dissemination" | "placement" | "profile" => value,
                "validators" => format!("N={value}"),
                "ring" | "visible_links" => format!("{value} {}", self.heading(key)),
                _ => format!("{} {value}", self.heading(key)),
            })
        };
        keys.iter().filter_map(part).collect()
    }

    pub fn label(&self, run: &Run, keys: &[&str]) -> String {
        self.words(run, keys).join(", ")
    }
}
