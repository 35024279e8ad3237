//! A node from its start to its end. If it is stranded on the way, it is shut down, joins from a
//! snapshot, and is started again with the same application, lock and ports.

use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};
use crossbeam::channel::{self, Receiver, Sender, TryRecvError};

use super::Home;
use super::home::KeysReplaced;
use super::joining::Stranded;
use super::start::{Prepared, Running, Stopper};
use crate::app::Application;

pub struct Node {
    home: Home,
    stopper: Stopper,
    outcome: Receiver<Result<()>>,
    /// The thread shuts the node down when this is dropped.
    keep_running: Sender<()>,
    thread: JoinHandle<Result<()>>,
}

impl Node {
    /// Recovers the node's state, and returns once it is running. [`Prepared::join`] comes first.
    pub fn start(mut prepared: Prepared, app: Box<dyn Application>) -> Result<Self> {
        let (home, running) = (prepared.home().clone(), prepared.start(app)?);
        let ((stopper, outcome), (keep_running, stopped)) = (Stopper::new(), channel::bounded(0));
        let ending = stopper.clone();
        let thread = std::thread::Builder::new()
            .name("duet-supervisor".into())
            .spawn(move || supervise(&mut prepared, running, &ending, &stopped))
            .context("cannot start thread duet-supervisor")?;
        Ok(Self { home, stopper, outcome, keep_running, thread })
    }

    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Blocks until the node is stopped or fails, then shuts it down.
    pub fn wait(self) -> Result<()> {
        self.wait_with(|_| ())
    }

    /// The same, but it holds what `guard` makes of the outcome while it shuts down.
    pub fn wait_with<G>(self, guard: impl FnOnce(&Result<()>) -> G) -> Result<()> {
        let outcome = self.outcome.recv()?;
        let _guard = guard(&outcome);
        drop(self.keep_running);
        let shutdown = self.thread.join().unwrap_or_else(|_| Err(panicked()));
        if !outcome.as_ref().is_err_and(|error| error.is::<KeysReplaced>()) {
            return outcome.and(shutdown);
        }
        // Shutting down has made the last commit under the old keys durable.
        shutdown.and_then(|()| self.home.adopt_next_keys()).and(outcome)
    }
}

/// Returns how the shutdown went. Any earlier failure goes to `stopper`.
fn supervise(
    prepared: &mut Prepared,
    mut running: Running,
    stopper: &Stopper,
    stopped: &Receiver<()>,
) -> Result<()> {
    loop {
        let outcome = channel::select! {
            recv(running.outcome()) -> outcome => outcome.unwrap_or(Ok(())),
            recv(stopped) -> _ => Ok(()),
        };
        if !outcome.as_ref().is_err_and(|error| error.is::<Stranded>()) {
            stopper.stop(outcome);
            let _ = stopped.recv();
            return running.shut_down().map(drop);
        }
        // In an embedder's process, a panic of the application need not abort.
        let rejoined = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let mut app = running.shut_down()?;
            let is_stopping = || stopped.try_recv() == Err(TryRecvError::Disconnected);
            prepared.joining(&is_stopping).after_stranding(&mut *app)?;
            prepared.start(app)
        }));
        match rejoined.unwrap_or_else(|_| Err(panicked())) {
            Ok(again) => running = again,
            Err(error) => {
                stopper.stop(Err(error));
                return Ok(());
            }
        }
    }
}

fn panicked() -> anyhow::Error {
    anyhow!("the application or the node panicked")
}
