//! Finding and reading result files.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value;

use super::settings;
use crate::lab::RESULT_VERSION;
use crate::text;
use crate::text::json::{JsonError, Shape};

const MAX_FILE_BYTES: u64 = 16_000_000;
const MAX_RESULTS: usize = 10_000;
const RESULT: Shape = Shape { max_depth: 32, max_values: 1_000_000 };

/// All results are held at once.
const MAX_TOTAL_VALUES: usize = 20_000_000;
const MAX_TOTAL_BYTES: usize = 1_000_000_000;

/// It is kept as plain JSON, since any key but a few may be missing.
pub struct Run {
    /// Absolute, with no links in it.
    pub path: PathBuf,
    pub json: Value,
    /// Each setting that is a single value, by its dotted path.
    pub settings: BTreeMap<String, String>,
    values: usize,
    bytes: usize,
}

impl Run {
    fn read(path: &Path) -> Result<Self> {
        let text = text::read(path, MAX_FILE_BYTES)?;
        let json = parse(&text).map_err(|why| anyhow!("{}: {why}", path.display()))?;
        let path = path.canonicalize().with_context(|| format!("cannot find {}", path.display()));
        let (values, settings) =
            (RESULT.count_values(text.as_bytes())?, settings::flatten(&json["settings"]));
        Ok(Self { path: path?, json, settings, values, bytes: text.len() })
    }

    /// The figure at a JSON pointer.
    pub fn number(&self, pointer: &str) -> Option<f64> {
        self.json.pointer(pointer)?.as_f64()
    }

    /// The path that names the run: its file, or for a `result.json` the directory that holds it.
    pub fn place(&self) -> &Path {
        self.path.parent().filter(|_| self.path.ends_with("result.json")).unwrap_or(&self.path)
    }
}

fn parse(text: &str) -> Result<Value> {
    let mut json: Value = RESULT.parse(text.as_bytes()).map_err(|error| match error {
        JsonError::Syntax(_) => {
            anyhow!("it is not one JSON document ({error}); write results with --json")
        }
        refused => anyhow!("it is no result: {refused}"),
    })?;
    let (Some(version), true, true) =
        (json["version"].as_u64(), json["simulated"].is_boolean(), json["settings"].is_object())
    else {
        bail!(
            "it is no result, which has an integer `version`, a boolean `simulated` and `settings`"
        );
    };
    ensure!(
        version <= RESULT_VERSION.into(),
        "it is of version {version}, but this build reads version {RESULT_VERSION}; upgrade duet"
    );
    for key in ["tps", "mb_per_s", "pipeline_depth", "copies_per_node"] {
        ensure!(json[key].is_null() || json[key].is_number(), "its `{key}` is not a number");
    }
    // Settings are shown and compared as text.
    json["settings"].sort_all_objects();
    Ok(json)
}

/// Returns the results, and for each other JSON file in the directories why it is not a result.
pub fn read_all(paths: &[PathBuf]) -> Result<(Vec<Run>, Vec<String>)> {
    let (mut runs, mut skipped, mut seen) = (Vec::new(), Vec::new(), BTreeSet::new());
    let (mut values, mut bytes) = (0, 0);
    for path in paths {
        let searched = path.is_dir();
        for file in if searched { json_files(path)? } else { vec![path.clone()] } {
            match Run::read(&file) {
                Ok(run) if seen.insert(run.path.clone()) => {
                    (values, bytes) = (values + run.values, bytes + run.bytes);
                    runs.push(run);
                }
                Ok(_) => {}
                Err(why) if searched => skipped.push(why.to_string()),
                Err(why) => return Err(why),
            }
            ensure!(runs.len() <= MAX_RESULTS, "there are over {MAX_RESULTS} results; name fewer");
            ensure!(
                values <= MAX_TOTAL_VALUES && bytes <= MAX_TOTAL_BYTES,
                "the results hold over {MAX_TOTAL_VALUES} values or {MAX_TOTAL_BYTES} bytes; name fewer"
            );
        }
    }
    Ok((runs, skipped))
}

/// Links to directories are not followed, so the search ends.
fn json_files(root: &Path) -> Result<Vec<PathBuf>> {
    let (mut files, mut dirs) = (Vec::new(), vec![root.to_owned()]);
    while let Some(dir) = dirs.pop() {
        for entry in fs::read_dir(&dir).with_context(|| format!("cannot list {}", dir.display()))? {
            let (path, kind) = entry.and_then(|entry| Ok((entry.path(), entry.file_type()?)))?;
            if kind.is_dir() {
                dirs.push(path);
            } else if path.is_file()
                && path.extension().is_some_and(|e| e.eq_ignore_ascii_case("json"))
            {
                files.push(path);
            }
        }
    }
    files.sort();
    Ok(files)
}
