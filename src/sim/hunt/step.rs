//! The things that a schedule does to a world.

use std::time::Duration;

use super::checker::Seen;
use super::errands::Errand;
use super::fog::Fog;
use super::stage::Stage;
use crate::sim::{Crash, HostId, Model, World};

#[derive(Clone, Debug)]
pub enum Step {
    /// One batch, through each of `hosts`.
    Submit {
        hosts: Vec<usize>,
        bytes: usize,
    },
    Crash {
        host: usize,
        crash: Crash,
    },
    Start {
        host: usize,
    },
    Pause {
        host: usize,
        span: Duration,
    },
    /// Cuts, or joins again, `side` and all other hosts.
    Partition {
        side: Vec<usize>,
        cut: bool,
    },
    /// In one direction only.
    Block {
        from: usize,
        to: usize,
        cut: bool,
    },
    Delay {
        from: usize,
        to: usize,
        by: Duration,
    },
    Reset {
        between: [usize; 2],
    },
    Skew {
        host: usize,
        by_ms: i64,
    },
    SlowDisk {
        host: usize,
        sync: Duration,
    },
    Fog(Option<Fog>),
    Pursue(Errand),
    /// Undoes every fault but the crashes.
    Heal,
}

impl Step {
    pub fn apply(&self, world: &mut World<Stage>) {
        let now = world.now();
        world.hooks.note(now, format_args!("{self:?}"));
        match *self {
            Self::Submit { ref hosts, bytes } => submit(world, hosts, bytes),
            Self::Crash { host, crash } => {
                world.crash(HostId(host), crash);
                world.hooks.show(now, HostId(host), Seen::Crashed(crash));
            }
            Self::Start { host } => {
                if let Err(error) = world.start(HostId(host)) {
                    world.hooks.fail(now, "restart", format!("host {host} cannot start: {error}"));
                }
            }
            Self::Pause { host, span } => world.pause(HostId(host), span),
            Self::Partition { ref side, cut } => {
                for (from, to) in pairs(world) {
                    if side.contains(&from.0) != side.contains(&to.0) {
                        world.set_blocked(from, to, cut);
                    }
                }
            }
            Self::Block { from, to, cut } => world.set_blocked(HostId(from), HostId(to), cut),
            Self::Delay { from, to, by } => world.set_extra_delay(HostId(from), HostId(to), by),
            Self::Reset { between: [a, b] } => world.reset_link(HostId(a), HostId(b)),
            Self::Skew { host, by_ms } => world.set_clock_skew_ms(HostId(host), by_ms),
            Self::SlowDisk { host, sync } => world.set_sync_latency(HostId(host), sync),
            Self::Fog(fog) => world.hooks.fog = fog,
            Self::Pursue(errand) => errand.pursue(world),
            Self::Heal => heal(world),
        }
    }
}

fn pairs(world: &World<Stage>) -> impl Iterator<Item = (HostId, HostId)> + use<> {
    let count = world.host_count();
    (0..count * count).map(move |at| (HostId(at / count), HostId(at % count)))
}

fn submit(world: &mut World<Stage>, hosts: &[usize], bytes: usize) {
    let (now, batch) = (world.now(), world.new_batch(1 + bytes as u32 / 1000, bytes));
    for host in hosts.iter().copied().map(HostId) {
        if world.submit(host, batch.clone()).is_ok() {
            world.hooks.accept(now, host, batch.id());
        }
    }
}

fn heal(world: &mut World<Stage>) {
    world.hooks.fog = None;
    for (from, to) in pairs(world) {
        world.set_blocked(from, to, false);
        world.set_extra_delay(from, to, Duration::ZERO);
    }
    let sync = Duration::from_micros(Model::default().sync_us as u64);
    for host in (0..world.host_count()).map(HostId) {
        world.set_clock_skew_ms(host, 0);
        world.set_sync_latency(host, sync);
    }
}
