//! A node's directory: its config, genesis, keys and data.

#[cfg(feature = "cli")]
mod create;
mod next_keys;

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

pub use next_keys::KeysReplaced;
#[cfg(feature = "cli")]
pub use next_keys::has_seat;

use super::Config;
use crate::chain::{Bls, Genesis, Keys};
use crate::store::{Disk, OsDisk};
use crate::text;

const KEYS_VERSION: u32 = 1;
/// The same fields, of keys that `duet net rekey` made.
const REPLACING_KEYS_VERSION: u32 = 2;
const MAX_SMALL_FILE_BYTES: u64 = 4_000_000;
/// An ABCI server in Go reads no message over 2 GiB.
pub const MAX_APP_STATE_BYTES: u64 = 1_000_000_000;
/// Escaping can double the state.
const MAX_GENESIS_BYTES: u64 = 2 * MAX_APP_STATE_BYTES + 100_000_000;

#[derive(Clone, Debug)]
pub struct Home {
    dir: PathBuf,
}

/// Keeps other processes off a home. The kernel releases it however its holder ends.
#[derive(Debug)]
pub struct HomeLock {
    _file: File,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyFile {
    version: u32,
    #[serde(with = "hex")]
    identity_seed: [u8; 32],
    #[serde(with = "hex")]
    vote_seed: [u8; 32],
}

impl Home {
    pub fn new(dir: impl Into<PathBuf>) -> Self {
        Self { dir: dir.into() }
    }

    pub fn config_path(&self) -> PathBuf {
        self.dir.join("config.toml")
    }

    pub fn genesis_path(&self) -> PathBuf {
        self.dir.join("genesis.json")
    }

    pub fn key_path(&self) -> PathBuf {
        self.dir.join("keys.json")
    }

    pub fn data_dir(&self) -> PathBuf {
        self.dir.join("data")
    }

    /// Makes the data directory, or a folder in it, so that its name survives a power cut.
    pub fn create_dir(dir: &Path) -> Result<()> {
        OsDisk.create_dir(dir).with_context(|| format!("cannot create {}", dir.display()))
    }

    pub fn read_keys(&self) -> Result<Keys> {
        read_key_file(&self.key_path())?.keys()
    }

    /// Whether the keys have replaced earlier ones, so that the genesis may name another vote key.
    pub fn has_replaced_keys(&self) -> Result<bool> {
        Ok(read_key_file(&self.key_path())?.version == REPLACING_KEYS_VERSION)
    }

    pub fn read_config(&self) -> Result<Config> {
        self.require_dir()?;
        let path = self.config_path();
        ensure!(path.exists(), "{} is missing; `duet init` writes one", path.display());
        Config::parse(&text::read(&path, MAX_SMALL_FILE_BYTES)?)
            .with_context(|| format!("{} is not a valid config", path.display()))
    }

    pub fn read_genesis(&self) -> Result<Genesis> {
        let path = self.genesis_path();
        ensure!(
            path.exists(),
            "{} is missing; copy the network's genesis there, or make one with `duet genesis`",
            path.display()
        );
        Self::read_genesis_at(&path)
    }

    pub fn read_genesis_at(path: &Path) -> Result<Genesis> {
        read_genesis(path)
    }

    /// What is valid in a genesis, but surely a mistake.
    pub fn doubt_about(genesis: &Genesis) -> Option<&'static str> {
        // As seconds these are the years from 2001 on, and as milliseconds a few weeks of 1970.
        (1_000_000_000..10_000_000_000).contains(&genesis.time_ms).then_some(
            "the genesis's time_ms is in 1970; it seems to be in seconds, not milliseconds",
        )
    }

    /// `text`, less anything that is in the key files and looks like a seed, even if that is damaged.
    #[cfg(feature = "cli")]
    pub fn without_secrets(&self, text: String) -> String {
        let read = |path: PathBuf| text::read(&path, MAX_SMALL_FILE_BYTES).unwrap_or_default();
        let file = [self.key_path(), self.next_key_path()].map(read).join(" ");
        let seeds = file.split(|c: char| !c.is_ascii_hexdigit()).filter(|word| word.len() >= 16);
        let spellings =
            seeds.flat_map(|seed| [seed.into(), seed.to_lowercase(), seed.to_uppercase()]);
        spellings.fold(text, |text, seed: String| text.replace(&seed, "[secret]"))
    }

    pub fn lock(&self) -> Result<HomeLock> {
        self.require_dir()?;
        // Locking the directory itself leaves no lock file for anyone to delete.
        let shown = self.dir.display();
        let file = File::open(&self.dir).with_context(|| format!("cannot open {shown}"))?;
        match file.try_lock() {
            Ok(()) => Ok(HomeLock { _file: file }),
            Err(TryLockError::WouldBlock) => bail!(
                "{shown} is in use by another process; stop that one first, since two nodes with \
                 one key would sign twice"
            ),
            Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {shown}")),
        }
    }

    fn require_dir(&self) -> Result<()> {
        ensure!(
            self.dir.is_dir(),
            "there is no home at {}; make one with `duet init` or `duet testnet`",
            self.dir.display()
        );
        Ok(())
    }
}

impl KeyFile {
    fn keys(&self) -> Result<Keys> {
        Ok(Keys::from_seeds(self.identity_seed, self.vote_seed)?)
    }
}

fn read_key_file(path: &Path) -> Result<KeyFile> {
    let shown = path.display();
    ensure!(path.exists(), "{shown} is missing; restore it, or make keys with `duet init`");
    let text = text::read(path, MAX_SMALL_FILE_BYTES)?;
    ensure!(
        fs::metadata(path)?.permissions().mode() & 0o077 == 0,
        "{shown} is open to other users; run `chmod 600` on it"
    );
    // The parser's own message could quote a secret.
    let file: KeyFile = serde_json::from_str(&text).map_err(|error| {
        anyhow::anyhow!("{shown} is damaged at line {}; restore it from a backup", error.line())
    })?;
    ensure!(
        (KEYS_VERSION..=REPLACING_KEYS_VERSION).contains(&file.version),
        "{shown} has version {}, but this build reads up to version {REPLACING_KEYS_VERSION}; upgrade duet",
        file.version
    );
    Ok(file)
}

/// Reads a genesis and checks it.
fn read_genesis(path: &Path) -> Result<Genesis> {
    let text = text::read(path, MAX_GENESIS_BYTES)?;
    let parse = || -> Result<Genesis> {
        let genesis: Genesis =
            serde_json::from_str(&text).map_err(|error| anyhow::anyhow!("{error}"))?;
        genesis.check(&Bls::default())?;
        Ok(genesis)
    };
    parse().with_context(|| format!("{} is not a valid genesis", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::Signer;

    #[test]
    fn keys_are_private_and_never_replaced() {
        let dir = tempfile::tempdir().unwrap();
        let home = Home::new(dir.path().join("new"));
        let id = home.create_keys().unwrap().id();
        assert!(home.create_keys().is_err());
        assert_eq!(home.read_keys().unwrap().id(), id);
        assert_eq!(fs::metadata(home.key_path()).unwrap().permissions().mode() & 0o777, 0o600);
        fs::set_permissions(home.key_path(), fs::Permissions::from_mode(0o644)).unwrap();
        assert!(home.read_keys().err().unwrap().to_string().contains("chmod 600"));
    }

    #[test]
    fn a_home_has_one_holder_at_a_time() {
        let dir = tempfile::tempdir().unwrap();
        let home = Home::new(dir.path());
        let _held = home.lock().unwrap();
        assert!(home.lock().unwrap_err().to_string().contains("in use by another process"));
    }
}
