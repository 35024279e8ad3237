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

/// One direction of a network interface, or a disk. Small urgent work is a flow that asks for less
/// than its fair share: it does not wait for the bulk, but the bulk loses the time that it takes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shared {
    pub bulk: Server,
    urgent: Server,
}

impl Shared {
    pub fn serve_urgently(&mut self, now: Nanos, work: Nanos) -> Nanos {
        self.bulk.serve(now, work);
        self.urgent.serve(now, work)
    }

    pub fn abandon(&mut self, now: Nanos) {
        self.bulk.abandon(now);
        self.urgent.abandon(now);
    }
}
