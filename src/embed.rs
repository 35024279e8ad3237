//! Running a node inside another program.

use std::path::Path;

use crate::app::{AppError, Application};
use crate::node::{self, Home};

/// Why a node did not start, or stopped. The text says what to do about it.
#[derive(thiserror::Error)]
#[error("{0:#}")]
pub struct Error(anyhow::Error);

/// The same as `Display`, since this is what a `main` that returns the error prints.
impl std::fmt::Debug for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}

fn open<A: Application + 'static>(
    home: &Home,
    open_app: impl FnOnce(&Path) -> Result<A, AppError>,
) -> anyhow::Result<Box<dyn Application>> {
    let dir = home.data_dir().join("app");
    Home::create_dir(&dir)?;
    Ok(Box::new(open_app(&dir).map_err(anyhow::Error::from_boxed)?))
}

/// Does what `duet run --home` does, with the caller's application in place of the configured one.
///
/// It takes over the process: it sets up logging, makes a panic abort, and returns after SIGTERM or
/// SIGINT. When new keys take over from the home's, it runs the process's command again. `open_app` runs once the home is locked, and gets a directory for the application's files.
///
/// ```no_run
/// duet::run("net/node0", duet::app::KvStore::open)?;
/// # Ok::<(), duet::Error>(())
/// ```
pub fn run<A: Application + 'static>(
    home: impl AsRef<Path>,
    open_app: impl FnOnce(&Path) -> Result<A, AppError>,
) -> Result<(), Error> {
    let home = Home::new(home.as_ref());
    let config = home.read_config().map_err(Error)?;
    node::run(home, config, |home, _, _| open(home, open_app)).map_err(Error)
}

/// A node on threads of its own. Unlike [`run`], it leaves logging, signals and panics to the caller.
///
/// The node logs through `tracing` from the threads that run consensus, so the caller's subscriber
/// must never block. Dropping the node stops it.
pub struct Node(Option<node::Node>);

impl Node {
    /// Returns once the node has recovered its state, by state sync if need be, and is listening.
    /// The arguments are those of [`run`].
    pub fn start<A: Application + 'static>(
        home: impl AsRef<Path>,
        open_app: impl FnOnce(&Path) -> Result<A, AppError>,
    ) -> Result<Self, Error> {
        let home = Home::new(home.as_ref());
        let start = || {
            let prepared = node::Prepared::new(home.clone(), home.read_config()?)?;
            let mut app = open(&home, open_app)?;
            prepared.join(&mut *app)?;
            node::Node::start(prepared, app)
        };
        start().map(|node| Self(Some(node))).map_err(Error)
    }

    /// A function that makes [`wait`](Self::wait) return, from any thread.
    pub fn stopper(&self) -> impl Fn() + Clone + Send + Sync + use<> {
        let stopper = self.0.as_ref().map(node::Node::stopper);
        move || stopper.iter().for_each(|stopper| stopper.stop(Ok(())))
    }

    /// Blocks until the node fails or is told to stop, and then until it has saved its state.
    pub fn wait(mut self) -> Result<(), Error> {
        self.0.take().map_or(Ok(()), node::Node::wait).map_err(Error)
    }

    /// Stops the node cleanly. If it had failed before, this is the error.
    pub fn stop(self) -> Result<(), Error> {
        self.stopper()();
        self.wait()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stopper()();
        if let Some(Err(error)) = self.0.take().map(node::Node::wait) {
            tracing::error!("the node failed: {error:#}");
        }
    }
}
