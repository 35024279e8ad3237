//! A local network whose nodes are child processes of this one.

pub mod cosmos;
mod process;
mod scratch;

use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::testnet::LocalNode;
use super::{Client, Interrupt, Progress};
use cosmos::Cosmos;
use process::Process;
pub use process::Usage;
pub use scratch::Scratch;

const START_LIMIT: Duration = Duration::from_secs(120);
const STOP_LIMIT: Duration = Duration::from_secs(10);

/// Dropping it stops the nodes.
pub struct Devnet {
    processes: Vec<Process>,
    apps: Vec<Process>,
    pub clients: Vec<Client>,
}

impl Devnet {
    pub fn start(
        nodes: &[LocalNode],
        cosmos: Option<&Cosmos>,
        scratch: Option<&Scratch>,
    ) -> Result<Self> {
        let mut devnet = Self { processes: Vec::new(), apps: Vec::new(), clients: Vec::new() };
        for (index, node) in nodes.iter().enumerate() {
            if let Some(cosmos) = cosmos {
                let (command, log) =
                    (cosmos.start_command(index, node.rpc), cosmos.home(index).join("app.log"));
                devnet.apps.push(Process::spawn(format!("app{index}"), command, log, None)?);
            }
            let stdout = scratch.map_or_else(|| Ok(Stdio::null()), Scratch::tether)?;
            devnet.processes.push(Process::of_node(node, stdout)?);
            devnet.clients.push(node.rpc.to_string().parse().map_err(anyhow::Error::msg)?);
        }
        Ok(devnet)
    }

    pub fn process_ids(&self) -> impl Iterator<Item = u32> {
        self.processes.iter().map(Process::id)
    }

    /// Waits until every node has executed a block.
    pub fn wait_until_ready(&mut self, interrupt: &Interrupt) -> Result<()> {
        let (progress, since) = (Progress::new(None), Instant::now());
        for index in 0..self.clients.len() {
            let client = self.clients[index].clone();
            while !client.feed(None, Duration::ZERO).is_ok_and(|feed| feed.executed.0 > 0) {
                self.poll(&progress)?;
                let process = &self.processes[index];
                ensure!(!interrupt.is_raised(), "interrupted before the first block");
                ensure!(
                    process.usage.live && since.elapsed() < START_LIMIT,
                    "{} did not commit a block. Its log ends:\n{}",
                    process.usage.name,
                    process.log_tail()
                );
                progress
                    .update(0, format!("waiting for the first block at {}", process.usage.name));
                std::thread::sleep(Duration::from_millis(50));
            }
        }
        Ok(())
    }

    /// A node that someone stops is only noted, since that is how to watch the others go on.
    pub fn poll(&mut self, progress: &Progress) -> Result<()> {
        for process in self.apps.iter_mut().chain(&mut self.processes) {
            if let Some(status) = process.poll()? {
                progress.note(format!("{} was stopped ({status})", process.usage.name));
            }
        }
        ensure!(self.processes.iter().any(|process| process.usage.live), "all nodes were stopped");
        Ok(())
    }

    pub fn usage(&self) -> Vec<Usage> {
        self.processes.iter().map(|process| process.usage.clone()).collect()
    }
}

impl Drop for Devnet {
    fn drop(&mut self) {
        for processes in [&mut self.processes, &mut self.apps] {
            processes.iter_mut().for_each(Process::ask_to_stop);
            let deadline = Instant::now() + STOP_LIMIT;
            processes.iter_mut().for_each(|process| process.stop_by(deadline));
        }
    }
}
