//! Writing a home's files, which only the commands do.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::{Home, KEYS_VERSION, KeyFile, REPLACING_KEYS_VERSION, read_key_file};
use crate::chain::{Genesis, Keys};
use crate::node::Config;

impl Home {
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Makes the home if need be, and fresh keys in it. It never replaces keys.
    pub fn create_keys(&self) -> Result<Keys> {
        let path = self.key_path();
        ensure!(
            !path.exists(),
            "{} already holds keys, which are never replaced; choose another home",
            path.display()
        );
        let mut seeds = [[0; 32]; 2];
        getrandom::fill(seeds.as_flattened_mut()).context("the system gave no random bytes")?;
        self.write_keys(seeds[0], seeds[1])
    }

    /// Makes the keys that are to replace the home's. It fails if there are such keys.
    pub fn create_next_keys(&self, keep_identity: bool) -> Result<Keys> {
        let mut seeds = [[0; 32]; 2];
        getrandom::fill(seeds.as_flattened_mut()).context("the system gave no random bytes")?;
        let [mut identity_seed, vote_seed] = seeds;
        if keep_identity {
            identity_seed = read_key_file(&self.key_path())?.identity_seed;
        }
        let file = KeyFile { version: REPLACING_KEYS_VERSION, identity_seed, vote_seed };
        let text = serde_json::to_string_pretty(&file)? + "\n";
        self.write(&self.next_key_path(), &text, Secrecy::Secret)?;
        file.keys()
    }

    /// It fails if the home has keys.
    pub fn write_keys(&self, identity_seed: [u8; 32], vote_seed: [u8; 32]) -> Result<Keys> {
        let file = KeyFile { version: KEYS_VERSION, identity_seed, vote_seed };
        self.write(
            &self.key_path(),
            &(serde_json::to_string_pretty(&file)? + "\n"),
            Secrecy::Secret,
        )?;
        Ok(Keys::from_seeds(file.identity_seed, file.vote_seed)?)
    }

    pub fn write_config(&self, config: &Config) -> Result<()> {
        self.write(&self.config_path(), &config.render()?, Secrecy::Public)
    }

    pub fn write_genesis(&self, genesis: &Genesis) -> Result<()> {
        let text = serde_json::to_string_pretty(genesis)? + "\n";
        self.write(&self.genesis_path(), &text, Secrecy::Public)
    }

    /// Writes the whole file or none of it.
    fn write(&self, path: &Path, text: &str, secrecy: Secrecy) -> Result<()> {
        let attempt = || -> std::io::Result<()> {
            fs::create_dir_all(&self.dir)?;
            let mode = if secrecy == Secrecy::Secret { 0o600 } else { 0o644 };
            let mut file = tempfile::Builder::new()
                .permissions(fs::Permissions::from_mode(mode))
                .tempfile_in(&self.dir)?;
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all()?;
            match secrecy {
                Secrecy::Secret => file.persist_noclobber(path)?,
                Secrecy::Public => file.persist(path)?,
            };
            File::open(&self.dir)?.sync_all()
        };
        attempt().with_context(|| format!("cannot write {}", path.display()))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Secrecy {
    Secret,
    Public,
}
