//! `entry.json`: what an operator publishes to become a validator.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};

use crate::chain::{Bls, Entry};
use crate::node::Home;
use crate::text;

const ENTRY_VERSION: u32 = 1;
const MAX_ENTRY_BYTES: u64 = 1_000_000;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a version and a validator")]
struct EntryFile {
    version: u32,
    validator: Entry,
}

pub fn path(home: &Home) -> PathBuf {
    home.dir().join("entry.json")
}

pub fn write(home: &Home, entry: &Entry) -> Result<()> {
    let file = EntryFile { version: ENTRY_VERSION, validator: entry.clone() };
    fs::write(path(home), serde_json::to_string_pretty(&file)? + "\n")
        .with_context(|| format!("cannot write {}", path(home).display()))
}

/// Reads and checks an entry, given its file or the home that holds it.
pub fn read(place: &Path) -> Result<Entry> {
    let file = if place.is_dir() { path(&Home::new(place)) } else { place.into() };
    parse(&text::read(&file, MAX_ENTRY_BYTES)?).with_context(|| {
        format!("{} is not a valid entry, as `duet init` writes it", file.display())
    })
}

/// What is allowed in an entry, but would mislead those who read it.
pub fn oddities(entry: &Entry) -> Vec<String> {
    let hidden = [("name", &entry.name), ("region", &entry.region)].into_iter();
    let hidden = hidden.filter(|(_, text)| text.contains(text::is_hidden));
    let hidden =
        hidden.map(|(field, text)| format!("its {field} \"{text}\" has invisible characters"));
    let spaces = match entry.name.trim() {
        "" => Some("its name is blank".into()),
        name => (name != entry.name)
            .then(|| format!("its name \"{}\" has spaces around it", entry.name)),
    };
    spaces.into_iter().chain(hidden).collect()
}

fn parse(text: &str) -> Result<Entry> {
    ensure!(!text.contains("\"vote_seed\""), "it holds secret keys; share entry.json, never this");
    let EntryFile { version, validator } =
        serde_json::from_str(text).map_err(|error| anyhow!("{:.300}", error.to_string()))?;
    ensure!(
        version == ENTRY_VERSION,
        "its version is {version}, but this build reads version {ENTRY_VERSION}; upgrade duet"
    );
    validator.check(&Bls::default())?;
    Ok(validator)
}
