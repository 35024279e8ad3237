//! A chain of signed transfers between accounts, with Duet embedded. docs/applications.md walks
//! through it.

mod bank;
mod transfer;

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Parser;
use libp2p_identity::ed25519::{Keypair, SecretKey};

use self::transfer::{AccountId, Transfer};

/// Signed transfers between accounts
#[derive(Parser)]
enum Command {
    /// Run a node, whose home `duet init` has made
    Run { home: PathBuf },
    /// Make a key file, and print its account
    Account { key: PathBuf },
    /// Print a signed transfer in hexadecimal
    Sign {
        key: PathBuf,
        #[arg(long)]
        chain_id: String,
        #[arg(long, value_parser = |text: &str| <AccountId as hex::FromHex>::from_hex(text))]
        to: AccountId,
        #[arg(long)]
        amount: u64,
        /// How many transfers the sender has made
        #[arg(long)]
        nonce: u64,
    },
}

fn create_key(path: &Path) -> Result<Keypair> {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed)?;
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?.write_all(&seed)?;
    read_key(path)
}

fn read_key(path: &Path) -> Result<Keypair> {
    Ok(SecretKey::try_from_bytes(fs::read(path)?)?.into())
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Run { home } => duet::run(home, bank::Bank::open)?,
        Command::Account { key } => {
            let key = create_key(&key).with_context(|| format!("cannot make {}", key.display()))?;
            println!("{}", hex::encode(key.public().to_bytes()));
        }
        Command::Sign { key, chain_id, to, amount, nonce } => {
            let key = read_key(&key).with_context(|| format!("cannot read {}", key.display()))?;
            let transfer = Transfer {
                from: key.public().to_bytes(),
                to,
                amount,
                nonce,
                salt: fastrand::u64(..),
            };
            println!("{}", hex::encode(transfer.sign(&chain_id, &key)));
        }
    }
    Ok(())
}
