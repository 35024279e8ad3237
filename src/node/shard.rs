//! Threads that each run one glommio executor.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::os::unix::thread::JoinHandleExt;
use std::sync::{Arc, OnceLock};
use std::task::Poll;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use futures_lite::FutureExt;
use glommio::LocalExecutorBuilder;
use glommio::timer::Timer;
use rustix::process::{Resource, Rlimit, geteuid, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_setaffinity};
use signal_hook::SigId;

/// A busy executor looks for IO, and for wakes from other threads, this often.
const PREEMPT: Duration = Duration::from_millis(1);

const LONGEST_SLEEP: Duration = Duration::from_millis(10);

/// glommio refuses to start with less.
const MIN_MEMLOCK_BYTES: u64 = 512 * 1024;

/// The least that glommio sets aside for file buffers.
const MIN_IO_MEMORY_BYTES: u64 = 64 * 1024;

/// Up to this limit, locked memory is scarce enough to save.
const SCARCE_MEMLOCK_BYTES: u64 = 16 * 1024 * 1024;

const RING_DEPTH: usize = 64;

/// Runs `main` on a new thread, pinned to `cpu`. Returns once the executor runs.
pub fn spawn<F: Future<Output = ()>>(
    name: &str,
    cpu: Option<usize>,
    main: impl FnOnce() -> F + Send + 'static,
) -> Result<JoinHandle<()>> {
    let (report, started) = crossbeam::channel::bounded(1);
    let thread =
        std::thread::Builder::new().name(name.into()).spawn(move || match executor(cpu) {
            Ok(executor) => {
                executor.run(async {
                    let _alarm = glommio::spawn_local(keep_waking());
                    drop(report.send(Ok(())));
                    main().await;
                    cancel_detached().await;
                });
            }
            Err(error) => drop(report.send(Err(error))),
        })?;
    let report = loop {
        match started.recv_timeout(LONGEST_SLEEP) {
            Err(error) if error.is_timeout() => interrupt(&thread)?,
            report => break report?,
        }
    };
    report.with_context(|| format!("cannot start the shard {name}"))?;
    Ok(thread)
}

/// Ends a sleep that began before the first task, when nothing was armed yet to end it. A signal
/// does so only if it has a handler. SIGURG is ignored by default, so an empty one changes nothing.
fn interrupt(thread: &JoinHandle<()>) -> io::Result<()> {
    static HANDLER: OnceLock<SigId> = OnceLock::new();
    if HANDLER.get().is_none() {
        HANDLER.set(signal_hook::flag::register(libc::SIGURG, Arc::default())?).ok();
    }
    // SAFETY: the id stays valid until the thread is joined or detached, which the borrow prevents.
    unsafe { libc::pthread_kill(thread.as_pthread_t(), libc::SIGURG) };
    Ok(())
}

/// glommio 0.9 goes to sleep with tasks ready to run if its preemption timer fires before it has
/// run the first of them, as when the kernel takes the CPU away at that instant. Any event ends
/// that sleep, so this keeps one coming. The later timers are for when this task is itself the
/// one left waiting.
async fn keep_waking() {
    loop {
        let mut timers = [1, 10, 100, 1000, 100_000].map(|times| Timer::new(times * LONGEST_SLEEP));
        poll_fn(|cx| {
            let fired = timers.iter_mut().any(|timer| timer.poll(cx).is_ready());
            if fired { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

thread_local! {
    /// This shard's unfinished [`detach`]ed tasks, by number.
    static DETACHED: RefCell<BTreeMap<u64, Option<glommio::Task<()>>>> = RefCell::default();
    static DETACHED_COUNT: Cell<u64> = const { Cell::new(0) };
}

/// Runs `future` until it or the shard ends. glommio's own `detach` leaks a task that outlives its
/// executor, and with it the sockets and files that an embedder's next node would need.
pub fn detach(future: impl Future<Output = ()> + 'static) {
    let number = DETACHED_COUNT.replace(DETACHED_COUNT.get() + 1);
    // The task starts at once, and may be over before its handle exists.
    DETACHED.with_borrow_mut(|tasks| tasks.insert(number, None));
    let task = glommio::spawn_local(async move {
        future.await;
        if let Some(Some(itself)) = DETACHED.with_borrow_mut(|tasks| tasks.remove(&number)) {
            itself.detach();
        }
    });
    DETACHED.with_borrow_mut(|tasks| tasks.get_mut(&number).map(|slot| slot.replace(task)));
}

async fn cancel_detached() {
    while let Some((_, task)) = DETACHED.with_borrow_mut(BTreeMap::pop_first) {
        if let Some(task) = task {
            task.cancel().await;
        }
    }
    // A cancelled task is dropped only when the executor next gets to it, and so are its children.
    Timer::new(LONGEST_SLEEP).await;
}

fn executor(cpu: Option<usize>) -> Result<glommio::LocalExecutor> {
    if let Some(cpu) = cpu {
        let mut set = CpuSet::new();
        set.set(cpu);
        sched_setaffinity(None, &set).with_context(|| format!("cannot pin it to CPU {cpu}"))?;
    }
    LocalExecutorBuilder::default()
        .preempt_timer(PREEMPT)
        .io_memory(io_memory_bytes() as usize)
        .ring_depth(RING_DEPTH)
        .make()
        .map_err(|error| uring_error(&error.into()))
}

/// Shards only poll sockets, but glommio always tries to lock file buffers, three times over. Even
/// the smallest would let only some 40 shards fit in the usual 8 MiB that all of a user's processes
/// share. Buffers over the limit cannot be locked at all, and glommio goes on without.
fn io_memory_bytes() -> u64 {
    match getrlimit(Resource::Memlock).current {
        Some(limit) if limit <= SCARCE_MEMLOCK_BYTES && !geteuid().is_root() => {
            limit + MIN_IO_MEMORY_BYTES
        }
        _ => MIN_IO_MEMORY_BYTES,
    }
}

/// Takes the limits that the host allows, and finds out what glommio would panic over.
pub fn prepare_host() -> Result<()> {
    for resource in [Resource::Nofile, Resource::Memlock] {
        let maximum = getrlimit(resource).maximum;
        // If this fails the lower limit stays, and is reported when it is reached.
        let _ = setrlimit(resource, Rlimit { current: maximum, maximum });
    }
    let memlock_bytes = getrlimit(Resource::Memlock).current.unwrap_or(u64::MAX);
    ensure!(
        memlock_bytes >= MIN_MEMLOCK_BYTES,
        "the limit on locked memory is {} KiB, but io_uring needs {} KiB; {MORE_MEMLOCK}",
        memlock_bytes / 1024,
        MIN_MEMLOCK_BYTES / 1024
    );
    probe_uring().map_err(|error| uring_error(&error))
}

const MORE_MEMLOCK: &str = "raise it with `ulimit -l 8192`, with LimitMEMLOCK=8M in a systemd unit, \
    or with `--ulimit memlock=8388608` for Docker";

fn probe_uring() -> io::Result<()> {
    let mut params = [0u64; 15];
    // SAFETY: `params` is a zeroed `io_uring_params`, 120 bytes, which outlives the call.
    let fd = unsafe { libc::syscall(libc::SYS_io_uring_setup, 2, params.as_mut_ptr()) };
    if fd < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the call above made this descriptor, and nothing else knows it.
    unsafe { libc::close(fd as i32) };
    Ok(())
}

fn uring_error(error: &io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::PermissionDenied | io::ErrorKind::Unsupported => anyhow!(
            "io_uring is not available ({error}); duet needs Linux 5.8 or later, the sysctl \
             kernel.io_uring_disabled at 0, and in a container a seccomp profile that allows \
             io_uring_setup, io_uring_enter and io_uring_register"
        ),
        io::ErrorKind::OutOfMemory => anyhow!(
            "io_uring is out of locked memory, whose limit all of this user's processes share; \
             {MORE_MEMLOCK}"
        ),
        _ => anyhow!("io_uring cannot start: {error}"),
    }
}
