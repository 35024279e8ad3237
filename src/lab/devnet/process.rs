//! One node or application, as a child process.

use std::fs::{self, File};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{self, Pid, Signal};
use serde::Serialize;

use crate::lab::client::printable;
use crate::lab::testnet::LocalNode;

/// The unit of the times in /proc, on every Linux.
const TICKS_PER_S: f64 = 100.0;
const LOG_TAIL_LINES: usize = 5;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Usage {
    pub name: String,
    pub peak_resident_bytes: u64,
    /// User and system time together.
    pub cpu_s: f64,
    /// Whether it ran until the end.
    pub live: bool,
}

pub struct Process {
    child: Child,
    log: PathBuf,
    pub usage: Usage,
}

impl Process {
    pub fn of_node(node: &LocalNode, stdout: Stdio) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["run", "--home"]).arg(node.home.dir());
        Self::spawn(node.name.clone(), command, node.home.dir().join("node.log"), Some(stdout))
    }

    /// The process dies with the calling thread, so call this on the main one. Without a `stdout`,
    /// that goes to the log too.
    pub fn spawn(
        name: String,
        mut command: Command,
        log: PathBuf,
        stdout: Option<Stdio>,
    ) -> Result<Self> {
        let file = File::create(&log)?;
        command
            .stdin(Stdio::null())
            .stderr(file.try_clone()?)
            .stdout(stdout.unwrap_or(file.into()));
        // Ctrl-C must not reach the nodes before their chains have been compared.
        command.process_group(0);
        let parent = process::getpid();
        let die_with_parent = move || {
            process::set_parent_process_death_signal(Some(Signal::KILL))?;
            let is_orphan = process::getppid() != Some(parent);
            if is_orphan { Err(std::io::ErrorKind::Other.into()) } else { Ok(()) }
        };
        // SAFETY: between fork and exec, the closure makes two system calls and allocates nothing.
        unsafe { command.pre_exec(die_with_parent) };
        let child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let usage = Usage { name, live: true, ..Usage::default() };
        Ok(Self { child, log, usage })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Reports, once, that someone has stopped the node. A node that failed by itself gives an error.
    pub fn poll(&mut self) -> Result<Option<ExitStatus>> {
        if !self.usage.live {
            return Ok(None);
        }
        self.sample();
        let Some(status) = self.child.try_wait()? else { return Ok(None) };
        self.usage.live = false;
        if !status.success() && !matches!(status.signal(), Some(libc::SIGKILL | libc::SIGTERM)) {
            bail!("{} failed ({status}). Its log ends:\n{}", self.usage.name, self.log_tail());
        }
        Ok(Some(status))
    }

    fn sample(&mut self) -> Option<()> {
        let read = |file| fs::read_to_string(format!("/proc/{}/{file}", self.child.id())).ok();
        let (status, stat) = (read("status")?, read("stat")?);
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
        let peak_kib: u64 = peak.split_whitespace().next()?.parse().ok()?;
        let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
        let ticks: f64 = times.filter_map(|ticks| ticks.parse::<f64>().ok()).sum();
        (self.usage.peak_resident_bytes, self.usage.cpu_s) = (peak_kib * 1024, ticks / TICKS_PER_S);
        Some(())
    }

    pub fn log_tail(&self) -> String {
        let log = String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned();
        let tail = log.lines().skip(log.lines().count().saturating_sub(LOG_TAIL_LINES));
        tail.map(|line| format!("  {}", printable(line))).collect::<Vec<_>>().join("\n")
    }

    pub fn ask_to_stop(&mut self) {
        // Until the child has been waited for, its id cannot be another process's.
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = process::kill_process(Pid::from_child(&self.child), Signal::TERM);
        }
    }

    pub fn stop_by(&mut self, deadline: Instant) {
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
