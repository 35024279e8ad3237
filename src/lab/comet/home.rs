//! A CometBFT home, as `simd init` or `cometbft init` writes it.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;

use super::CometGenesis;
use crate::chain::{Keys, Signer};
use crate::node::{Home, MAX_APP_STATE_BYTES};
use crate::text;

const MAX_SMALL_FILE_BYTES: u64 = 4_000_000;

pub struct CometHome {
    dir: PathBuf,
    config: Config,
}

/// The little of `config.toml` that means anything to Duet.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    moniker: Option<String>,
    proxy_app: Option<String>,
    genesis_file: Option<PathBuf>,
    priv_validator_key_file: Option<PathBuf>,
    rpc: Listener,
    p2p: Listener,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Listener {
    laddr: String,
}

#[derive(Deserialize)]
struct KeyFile {
    priv_key: TypedKey,
}

#[derive(Deserialize)]
struct TypedKey {
    r#type: String,
    value: String,
}

impl Listener {
    /// `None` if it is not set. Of several addresses, the first counts.
    fn address(&self, key: &str) -> Result<Option<SocketAddr>> {
        let first = self.laddr.split(',').next().unwrap_or_default().trim();
        let address =
            first.strip_prefix("tcp://").unwrap_or(first).replace("localhost", "127.0.0.1");
        let every_interface = if address.starts_with(':') { "0.0.0.0" } else { "" };
        let parsed = (!first.is_empty()).then(|| format!("{every_interface}{address}").parse());
        parsed.transpose().map_err(|_| {
            anyhow!("{key} in config.toml is {first:.100?}, and Duet listens only on an IP address and a port")
        })
    }
}

impl CometHome {
    pub fn open(dir: &Path) -> Result<Self> {
        ensure!(
            dir.join("config").is_dir(),
            "{} is no CometBFT home, since it has no folder config; give the directory that the \
             chain's `init` made",
            dir.display()
        );
        let (path, mut config) = (dir.join("config/config.toml"), Config::default());
        if path.exists() {
            config = toml::from_str(&text::read(&path, MAX_SMALL_FILE_BYTES)?)
                .with_context(|| format!("{} is not a valid CometBFT config", path.display()))?;
        }
        Ok(Self { dir: dir.into(), config })
    }

    pub fn moniker(&self) -> Option<&str> {
        self.config.moniker.as_deref().filter(|moniker| !moniker.is_empty())
    }

    /// Where the application listens, if it is in a process of its own.
    pub fn abci_address(&self) -> Option<&str> {
        self.config.proxy_app.as_deref().filter(|app| app.contains(':'))
    }

    pub fn rpc_address(&self) -> Result<Option<SocketAddr>> {
        self.config.rpc.address("rpc.laddr")
    }

    pub fn p2p_port(&self) -> Result<Option<u16>> {
        Ok(self.config.p2p.address("p2p.laddr")?.map(|address| address.port()))
    }

    fn path(&self, configured: Option<&PathBuf>, default: &str) -> PathBuf {
        self.dir.join(configured.map_or(Path::new(default), PathBuf::as_path))
    }

    pub fn genesis(&self) -> Result<CometGenesis> {
        let path = self.path(self.config.genesis_file.as_ref(), "config/genesis.json");
        CometGenesis::parse(&text::read(&path, MAX_APP_STATE_BYTES)?)
            .with_context(|| format!("cannot import {}", path.display()))
    }

    /// Gives `home` the validator key as its identity, unless it has that already. The vote key is
    /// derived from it, so the same CometBFT home always gives the same keys.
    pub fn import_keys(&self, home: &Home) -> Result<Keys> {
        let configured = self.config.priv_validator_key_file.as_ref();
        let path = self.path(configured, "config/priv_validator_key.json");
        let (identity_seed, vote_seed, id) =
            parse_key(&text::read(&path, MAX_SMALL_FILE_BYTES)?)
                .with_context(|| format!("cannot import {}", path.display()))?;
        if !home.key_path().exists() {
            return home.write_keys(identity_seed, vote_seed);
        }
        let keys = home.read_keys()?;
        ensure!(
            keys.id().0 == id,
            "{} holds another key than {}; choose another home",
            home.key_path().display(),
            path.display()
        );
        Ok(keys)
    }
}

/// The seeds of the identity and of the vote key, and the public key.
fn parse_key(text: &str) -> Result<([u8; 32], [u8; 32], [u8; 32])> {
    // The parser's own message could quote a secret.
    let KeyFile { priv_key } = serde_json::from_str(text)
        .map_err(|error| anyhow!("it is no validator key file (line {})", error.line()))?;
    ensure!(
        priv_key.r#type == "tendermint/PrivKeyEd25519",
        "its key is of type {:.60?}, and Duet takes only Ed25519",
        priv_key.r#type
    );
    let bytes = BASE64_STANDARD.decode(priv_key.value.trim()).unwrap_or_default();
    let (&[seed, id], []) = bytes.as_chunks() else {
        return Err(anyhow!("priv_key.value is not 64 bytes in base64"));
    };
    let vote_seed = blake3::derive_key("duet/imported-vote-key/1", &seed);
    ensure!(
        Keys::from_seeds(seed, vote_seed)?.id().0 == id,
        "the two halves of priv_key.value do not belong together; restore it from a backup"
    );
    Ok((seed, vote_seed, id))
}
