//! Anything that does one piece of work at a time, in the order given.

use super::Nanos;

#[derive(Clone, Copy, Debug, Default)]
pub struct Server {
    pub free_at: Nanos,
    /// All work ever queued.
    queued: Nanos,
}

impl Server {
    /// Queues `work` that can start at `ready`, and returns when it ends.
    pub fn serve(&mut self, ready: Nanos, work: Nanos) -> Nanos {
        self.queued += work;
        self.free_at = self.free_at.max(ready) + work;
        self.free_at
    }

    /// The work done up to `now`.
    pub fn busy(&self, now: Nanos) -> Nanos {
        self.queued.saturating_sub(self.free_at.saturating_sub(now))
    }

    /// Drops the work that is left at `now`.
    pub fn abandon(&mut self, now: Nanos) {
        (self.queued, self.free_at) = (self.busy(now), now);
    }
}

/// Threads that share one job.
pub struct Pool(pub Vec<Server>);

impl Pool {
    pub fn new(threads: usize) -> Self {
        Self(vec![Server::default(); threads])
    }

    /// The thread that has `key`, such as a connection, for good.
    pub fn of(&mut self, key: u64) -> &mut Server {
        let threads = self.0.len();
        &mut self.0[key as usize % threads]
    }

    /// Gives `work` to the thread that is free first.
    pub fn serve(&mut self, ready: Nanos, work: Nanos) -> Nanos {
        let first_free = self.0.iter_mut().min_by_key(|server| server.free_at);
        first_free.map_or(ready, |server| server.serve(ready, work))
    }

    /// That of its busiest thread.
    pub fn busy(&self, now: Nanos) -> Nanos {
        self.0.iter().map(|server| server.busy(now)).max().unwrap_or(0)
    }
}

/// One direction of a network interface, or a disk. Bulk work waits in the node, but for as much as
/// the device's own queue holds. Small urgent work waits behind that much, and the bulk loses the
/// time that it takes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shared {
    pub bulk: Server,
    urgent: Server,
}

impl Shared {
    pub fn serve_urgently(&mut self, now: Nanos, work: Nanos, queue: Nanos) -> Nanos {
        let wait = self.bulk.free_at.saturating_sub(now).min(queue);
        self.bulk.serve(now, work);
        self.urgent.serve(now, work).max(now + wait + work)
    }

    pub fn abandon(&mut self, now: Nanos) {
        self.bulk.abandon(now);
        self.urgent.abandon(now);
    }
}
