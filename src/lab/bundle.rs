//! What a bug report needs to know of a node, as one JSON document.
//!
//! A part that cannot be had is replaced by the reason, since a broken node is the usual subject.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use rustix::process::{Resource, getrlimit};
use serde_json::{Map, Value, json};

use super::Client;
use crate::chain::Signer;
use crate::node::Home;

const BUNDLE_VERSION: u32 = 1;
const MAX_LOG_BYTES: usize = 1_000_000;
const MAX_COUNTED_FILES: usize = 1_000_000;

/// None of these replies holds a transaction or the application's state.
const ROUTES: [&str; 5] = ["diagnosis", "status", "consensus_state", "net_info", "network"];

/// `node` defaults to the address in the home's config. `log` may be `-`, for standard input.
pub fn gather(home: &Home, node: Option<Client>, log: Option<&Path>) -> Result<String> {
    ensure!(home.dir().is_dir(), "there is no home at {}", home.dir().display());
    let config = home.read_config();
    let node = node.or_else(|| Some(Client::of_listener(config.as_ref().ok()?.rpc.listen)));
    let log = log.map(|path| tail(path).with_context(|| format!("cannot read {}", path.display())));
    let bundle = json!({
        "version": BUNDLE_VERSION,
        "duet": env!("CARGO_PKG_VERSION"),
        "time": humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
        "host": host(home),
        "id": or_reason(home.read_keys().map(|keys| json!(keys.id()))),
        // The values, and not the file: its comments are the operator's own.
        "config": or_reason(config.map(|config| json!(config))),
        "genesis": or_reason(genesis(home)),
        "data": or_reason(data(&home.data_dir())),
        "node": or_reason(node.context("its address is unknown; add --rpc").and_then(|it| ask(&it))),
        "log": log.transpose()?,
    });
    Ok(home.without_secrets(serde_json::to_string_pretty(&bundle)?))
}

fn or_reason(part: Result<Value>) -> Value {
    part.unwrap_or_else(|error| json!({ "error": format!("{error:#}") }))
}

fn host(home: &Home) -> Value {
    let line = |path, start: &str| {
        let text = fs::read_to_string(path).ok()?;
        let rest = text.lines().find_map(|line| line.strip_prefix(start))?;
        Some(rest.trim_start_matches(['\t', ' ', ':']).trim_matches('"').to_owned())
    };
    let disk = rustix::fs::statvfs(home.dir()).ok();
    json!({
        "system": line("/etc/os-release", "PRETTY_NAME="),
        "kernel": line("/proc/sys/kernel/osrelease", ""),
        "architecture": std::env::consts::ARCH,
        "cpu": line("/proc/cpuinfo", "model name"),
        "cpus": std::thread::available_parallelism().ok(),
        "load": line("/proc/loadavg", ""),
        "memory": line("/proc/meminfo", "MemTotal"),
        "memory_available": line("/proc/meminfo", "MemAvailable"),
        "disk_free_bytes": disk.map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize)),
        "io_uring_disabled": line("/proc/sys/kernel/io_uring_disabled", ""),
        "max_open_files": getrlimit(Resource::Nofile).maximum,
        "max_locked_bytes": getrlimit(Resource::Memlock).maximum,
    })
}

fn genesis(home: &Home) -> Result<Value> {
    let genesis = home.read_genesis()?;
    Ok(json!({
        "id": genesis.id(),
        "chain_id": genesis.chain_id,
        "time_ms": genesis.time_ms,
        "params": genesis.params,
        "validators": genesis.validators,
        "app_state_bytes": genesis.app_state.len(),
    }))
}

/// The files and bytes under each entry of `dir`.
fn data(dir: &Path) -> Result<Value> {
    let mut sizes = Map::new();
    for entry in fs::read_dir(dir).with_context(|| format!("cannot list {}", dir.display()))? {
        let entry = entry?;
        let (mut files, mut bytes, mut paths) = (0, 0, vec![entry.path()]);
        // A running node removes files meanwhile, so what cannot be read is passed over.
        while let Some(path) = paths.pop().filter(|_| files < MAX_COUNTED_FILES) {
            match path.symlink_metadata() {
                Ok(found) if found.is_dir() => paths
                    .extend(fs::read_dir(path).into_iter().flatten().flatten().map(|it| it.path())),
                Ok(found) => (files, bytes) = (files + 1, bytes + found.len()),
                Err(_) => {}
            }
        }
        let name = entry.file_name().to_string_lossy().into_owned();
        sizes.insert(name, json!({ "files": files, "bytes": bytes }));
    }
    Ok(sizes.into())
}

fn ask(node: &Client) -> Result<Value> {
    // If this fails, so would all the others, each after its own timeout.
    let metrics = node.metrics()?;
    let mut replies: Map<_, _> =
        ROUTES.into_iter().map(|route| (route.to_owned(), or_reason(node.call(route)))).collect();
    replies.insert("metrics".into(), metrics.lines().filter(|it| !it.starts_with('#')).collect());
    Ok(replies.into())
}

/// The whole lines within the last [`MAX_LOG_BYTES`].
fn tail(path: &Path) -> io::Result<Vec<String>> {
    let (mut input, mut cut): (Box<dyn Read>, _) = if path == Path::new("-") {
        (Box::new(io::stdin()), false)
    } else {
        let mut file = File::open(path)?;
        // It fails on a short file or a pipe, which is then read from its start.
        let start = file.seek(SeekFrom::End(-(MAX_LOG_BYTES as i64))).unwrap_or(0);
        (Box::new(file), start > 0)
    };
    let mut kept = VecDeque::new();
    while io::copy(&mut input.by_ref().take(MAX_LOG_BYTES as u64), &mut kept)? > 0 {
        cut |= kept.len() > MAX_LOG_BYTES;
        kept.drain(..kept.len().saturating_sub(MAX_LOG_BYTES));
    }
    let text = String::from_utf8_lossy(kept.make_contiguous()).into_owned();
    Ok(text.lines().skip(cut.into()).map(String::from).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_log_is_cut_to_its_last_whole_lines() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, (0..500_000).map(|n| format!("{n:06}\n")).collect::<String>()).unwrap();
        let lines = tail(file.path()).unwrap();
        assert_eq!((lines.len(), lines.last().unwrap().as_str()), (MAX_LOG_BYTES / 7, "499999"));
        assert!(lines.iter().all(|line| line.len() == 6));
    }
}
