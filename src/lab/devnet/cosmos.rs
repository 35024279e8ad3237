//! A new Cosmos SDK chain, set up with its binary's own commands.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::lab::comet::CometHome;
use crate::lab::printable;

pub const CHAIN_ID: &str = "devnet";
/// Each node's account, in the test keyring of its home.
pub const KEY: &str = "operator";

const BALANCE: u64 = 1_000_000_000_000;
const STAKE: u64 = 1_000_000_000;

pub struct Cosmos {
    binary: PathBuf,
    homes: Vec<PathBuf>,
    denom: String,
}

fn genesis_path(home: &Path) -> PathBuf {
    home.join("config/genesis.json")
}

/// A command prints its usage and then its error, and a panic prints its reason and then its stack.
fn reason(stderr: &str) -> &str {
    let panic = stderr.lines().find(|line| line.starts_with("panic:"));
    panic.or(stderr.lines().rfind(|line| !line.trim().is_empty())).unwrap_or_default()
}

impl Cosmos {
    /// Makes `dir/app0`, `dir/app1` and so on. The first `validators` of the `nodes` stake.
    pub fn create(binary: &Path, dir: &Path, validators: usize, nodes: usize) -> Result<Self> {
        let homes: Vec<_> = (0..nodes).map(|node| dir.join(format!("app{node}"))).collect();
        let mut this = Self { binary: binary.into(), homes, denom: String::new() };
        for (node, home) in this.homes.iter().enumerate() {
            ensure!(
                !home.exists(),
                "{} exists; remove it, or choose another directory",
                home.display()
            );
            this.run(node, &["init", &format!("node{node}"), "--chain-id", CHAIN_ID])?;
        }
        let first = genesis_path(&this.homes[0]);
        let genesis: Value = serde_json::from_slice(&fs::read(&first)?)?;
        let denom = genesis["app_state"]["staking"]["params"]["bond_denom"].as_str();
        this.denom = denom.context("the chain's genesis has no staking module")?.into();
        let (balance, stake) =
            (format!("{BALANCE}{}", this.denom), format!("{STAKE}{}", this.denom));
        let gentxs = this.homes[0].join("config/gentx");
        fs::create_dir_all(&gentxs)?;
        for node in 0..nodes {
            this.run(node, &["keys", "add", KEY, "--keyring-backend=test"])?;
            let address = this.run(node, &["keys", "show", KEY, "-a", "--keyring-backend=test"])?;
            this.run(0, &["genesis", "add-genesis-account", address.trim(), &balance])?;
            this.share_genesis(node)?;
            if node < validators {
                let out = format!("--output-document={}/{node}.json", gentxs.display());
                let flags =
                    ["--keyring-backend=test", "--ip=127.0.0.1", "--chain-id", CHAIN_ID, &out];
                this.run(node, &[&["genesis", "gentx", KEY, &stake], &flags[..]].concat())?;
            }
        }
        this.run(0, &["genesis", "collect-gentxs"])?;
        (0..nodes).try_for_each(|node| this.share_genesis(node))?;
        Ok(this)
    }

    fn share_genesis(&self, node: usize) -> Result<()> {
        if node > 0 {
            fs::copy(genesis_path(&self.homes[0]), genesis_path(&self.homes[node]))?;
        }
        Ok(())
    }

    fn command(&self, node: usize, args: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(args).arg("--home").arg(&self.homes[node]).stdin(Stdio::null());
        command
    }

    /// Returns the standard output.
    fn run(&self, node: usize, args: &[&str]) -> Result<String> {
        let binary = self.binary.display();
        let output =
            self.command(node, args).output().with_context(|| format!("cannot run {binary}"))?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "`{binary} {}` failed ({}), and --cosmos needs the commands of Cosmos SDK 0.50 or later: {}",
            args.join(" "),
            output.status,
            printable(reason(&complaint))
        );
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    pub fn home(&self, node: usize) -> &Path {
        &self.homes[node]
    }

    pub fn comet_home(&self, node: usize) -> Result<CometHome> {
        CometHome::open(&self.homes[node])
    }

    /// Where the application of the node at `rpc` serves ABCI, gRPC and REST.
    pub fn addresses(rpc: SocketAddr) -> [SocketAddr; 3] {
        [1, 2, 3].map(|offset| SocketAddr::new(rpc.ip(), rpc.port().saturating_add(offset)))
    }

    pub fn start_command(&self, node: usize, rpc: SocketAddr) -> Command {
        let [abci, grpc, rest] = Self::addresses(rpc);
        let mut command = self.command(node, &["start", "--with-comet=false", "--api.enable"]);
        command.args([
            format!("--address=tcp://{abci}"),
            format!("--rpc.laddr=tcp://{rpc}"),
            format!("--grpc.address={grpc}"),
            format!("--api.address=tcp://{rest}"),
            format!("--minimum-gas-prices=0{}", self.denom),
        ]);
        command
    }
}
