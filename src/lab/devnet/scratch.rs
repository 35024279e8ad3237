//! A temporary directory that goes away even if this process is killed.

use std::io::PipeWriter;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use tempfile::TempDir;

/// Waits until nobody holds the other end of its standard input.
const JANITOR: &str = r#"trap '' HUP INT TERM; cat >/dev/null; rm -rf -- "$1""#;

pub struct Scratch {
    dir: TempDir,
    tether: PipeWriter,
}

impl Scratch {
    pub fn new() -> Result<Self> {
        // /tmp is often memory, where a sync costs nothing and a block log costs RAM.
        let on_disk = Some(PathBuf::from("/var/tmp")).filter(|dir| dir.is_dir());
        let parent = std::env::var_os("TMPDIR").map(PathBuf::from).or(on_disk);
        let parent = parent.unwrap_or_else(std::env::temp_dir);
        let dir = tempfile::Builder::new().prefix("duet-devnet-").tempdir_in(&parent);
        let dir =
            dir.with_context(|| format!("cannot write in {}; give --dir", parent.display()))?;
        let (signal, tether) = std::io::pipe()?;
        // Without a shell, the directory is still removed on every orderly exit.
        let _ = Command::new("sh")
            .args(["-c", JANITOR, "sh"])
            .arg(dir.path())
            .stdin(signal)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn();
        Ok(Self { dir, tether })
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    /// A child that has this as its standard output keeps the directory for as long as it lives.
    pub fn tether(&self) -> Result<Stdio> {
        Ok(self.tether.try_clone()?.into())
    }
}
