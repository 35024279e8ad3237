//! A node as a whole process: its logs, its signals, and what a panic does.

use std::os::unix::process::CommandExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::home::KeysReplaced;
use super::start::Prepared;
use super::watchdog::Watchdog;
use super::{Config, Home, Node, logs};
use crate::app::Application;
use crate::chain::Genesis;

const LAST_MESSAGE_TIMEOUT: Duration = Duration::from_secs(3);

/// Runs a node until SIGTERM or SIGINT, or until it fails. `open_app` is called once the home is locked.
pub fn run(
    home: Home,
    config: Config,
    open_app: impl FnOnce(&Home, &Config, &Genesis) -> Result<Box<dyn Application>>,
) -> Result<()> {
    logs::install(&config.log).context("cannot start the thread that writes the log")?;
    abort_on_panic();
    let outcome = run_until_signal(home, config, open_app);
    logs::flush();
    outcome
}

fn run_until_signal(
    home: Home,
    config: Config,
    open_app: impl FnOnce(&Home, &Config, &Genesis) -> Result<Box<dyn Application>>,
) -> Result<()> {
    // Recovery is safe to cut short at any point, so until it is over a signal just ends the process.
    let starting = Arc::new(AtomicBool::new(true));
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register_conditional_shutdown(signal, 0, Arc::clone(&starting))?;
    }
    let mut signals = Signals::new([SIGTERM, SIGINT]).context("cannot catch signals")?;
    let prepared = Prepared::new(home.clone(), config.clone())?;
    let mut app = Watchdog::starting("opening the application")
        .map(|_watching| open_app(&home, &config, prepared.genesis()))??;
    prepared.join(&mut *app)?;
    let node = Watchdog::starting("reading the logs, and bringing the application up to date")
        .map(|_watching| Node::start(prepared, app))??;
    starting.store(false, Ordering::SeqCst);
    let (stopper, listening) = (node.stopper(), signals.handle());
    let told_to_stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, Arc::clone(&told_to_stop))?;
    }
    std::thread::Builder::new().name("duet-signals".into()).spawn(move || {
        let mut received = signals.forever();
        if received.next().is_some() {
            tracing::info!("stopping");
            stopper.stop(Ok(()));
        }
        if received.next().is_some() {
            tracing::warn!("stopping at once");
            logs::flush();
            signal_hook::low_level::exit(1);
        }
    })?;
    let outcome = node.wait_with(|outcome| {
        Watchdog::stopping(outcome.as_ref().err().map(|error| format!("{error:#}")))
    });
    listening.close();
    if !outcome.as_ref().is_err_and(|error| error.is::<KeysReplaced>()) || config.resume_signing {
        return outcome;
    }
    starting.store(true, Ordering::SeqCst);
    if told_to_stop.load(Ordering::SeqCst) { Ok(()) } else { run_again().context(KeysReplaced) }
}

/// Replaces this process by a new run of the same command. Returns only if that fails.
fn run_again() -> std::io::Result<()> {
    tracing::info!("the new keys are in force; starting again with them");
    logs::flush();
    Err(std::process::Command::new(std::env::current_exe()?)
        .args(std::env::args_os().skip(1))
        .exec())
}

/// Calls `end` shortly, if the process is still there. Saying why it ends can block for ever, when
/// nobody reads standard error, and a supervisor restarts only a process that has ended.
pub fn end_soon(end: fn()) {
    let timer = std::thread::Builder::new().spawn(move || {
        std::thread::sleep(LAST_MESSAGE_TIMEOUT);
        end();
    });
    // Without the thread, the process still ends in all but that case.
    drop(timer);
}

/// A node with a dead thread would hold its links open and do nothing, which is worse than exiting.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        end_soon(|| std::process::abort());
        logs::flush();
        report(panic);
        std::process::abort();
    }));
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use rustix::process::{Resource, Rlimit, setrlimit};

    /// The test runs itself again, as the process that is to end.
    #[test]
    fn a_panic_on_any_thread_ends_the_process() {
        const CHILD: &str = "DUET_TEST_PANIC";
        if std::env::var_os(CHILD).is_some() {
            setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }).unwrap();
            super::abort_on_panic();
            return drop(std::thread::spawn(|| panic!("on purpose")).join());
        }
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        let output = child.arg("a_panic_on_any_thread_ends").env(CHILD, "1").output().unwrap();
        assert_eq!(output.status.signal(), Some(libc::SIGABRT));
    }
}
