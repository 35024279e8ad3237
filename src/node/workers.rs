//! Plain threads for work that would hold up the shard.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crossbeam::channel::{self, Sender};
use rustix::{process, thread};

use crate::node::queue;

/// The niceness of workers that give way to the rest of the node when the cores are busy.
pub const YIELDING: i32 = 5;
pub const NORMAL: i32 = 0;

const MAX_QUEUED_JOBS: usize = 8192;

#[derive(Debug, thiserror::Error)]
#[error("the node has too many requests waiting; retry shortly")]
pub struct Busy;

pub struct Workers {
    jobs: Sender<Box<dyn FnOnce() + Send>>,
}

impl Workers {
    /// The threads end once this is dropped.
    pub fn start(name: &str, threads: usize, niceness: i32) -> io::Result<Self> {
        let (jobs, queued) = channel::bounded::<Box<dyn FnOnce() + Send>>(MAX_QUEUED_JOBS);
        for _ in 0..threads {
            let queued = queued.clone();
            std::thread::Builder::new().name(name.into()).spawn(move || {
                if let Err(error) = leave_the_shards_core(niceness) {
                    tracing::debug!(%error, "an RPC worker keeps the scheduling of its shard");
                }
                // Where a panic does not abort, it fails only its own request.
                queued.iter().for_each(|job| drop(catch_unwind(AssertUnwindSafe(job))));
            })?;
        }
        Ok(Self { jobs })
    }

    /// A job whose caller has left before its turn is skipped.
    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Busy> {
        let (reply, answer) = queue::oneshot();
        let caller = Arc::new(());
        let wanted = Arc::downgrade(&caller);
        let job = move || {
            if wanted.strong_count() > 0 {
                reply.send(job());
            }
        };
        self.jobs.try_send(Box::new(job)).map_err(|_| Busy)?;
        answer.await.ok_or(Busy)
    }
}

/// A thread inherits the pinning of the shard that starts it, but must not compete for that core.
fn leave_the_shards_core(niceness: i32) -> io::Result<()> {
    thread::sched_setaffinity(None, &thread::sched_getaffinity(Some(process::getpid()))?)?;
    // On Linux this affects the calling thread alone.
    process::nice(niceness)?;
    Ok(())
}
