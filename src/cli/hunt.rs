//! `duet hunt`.

use std::cell::Cell;
use std::fmt;
use std::num::NonZeroUsize;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::bail;
use serde::Serialize;

use crate::lab::Progress;
use crate::sim::hunt::{self, Outcome, Schedule, Trace};

/// Hunt for consensus bugs, with seeded faults and adversaries in the simulator
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet hunt --schedules 10000              Run the schedules with seeds 0 to 9999
  duet hunt --replay 4711                  Print all that happens in one
  duet hunt --replay 4711 --messages       The same, with every message")]
pub struct Args {
    /// How many schedules to run
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    schedules: u64,
    /// The seed of the first schedule
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
    /// How many to run at a time, up to one for each core [default: that many]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Run the one schedule with this seed, and print all that happens in it
    #[arg(long, value_name = "S", conflicts_with_all = ["schedules", "seed", "jobs", "json"])]
    replay: Option<u64>,
    /// List every message of the replay
    #[arg(long, requires = "replay")]
    messages: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Summary {
    first_seed: u64,
    schedules: u64,
    blocks: u64,
    contested_blocks: u64,
    virtual_ms: u64,
    /// The schedules' digests, combined by XOR so that their order does not matter.
    #[serde(with = "hex")]
    digest: [u8; 32],
    failures: Vec<Outcome>,
}

thread_local! {
    static SEED: Cell<Option<u64>> = const { Cell::new(None) };
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let summary = match args.replay {
        Some(seed) => replay(seed, args.messages)?,
        None => sweep(&args),
    };
    if args.json {
        super::print_json(&summary)?
    } else {
        super::print(&summary)?
    }
    match summary.failures.first() {
        Some(Outcome { seed, .. }) if args.replay.is_none() => {
            bail!("a checker failed; see why with `duet hunt --replay {seed}`")
        }
        Some(_) => bail!("a checker failed"),
        None => Ok(()),
    }
}

fn replay(seed: u64, messages: bool) -> anyhow::Result<Summary> {
    let schedule = Schedule::draw(seed);
    let mut printed = super::print(&schedule);
    let mut write = |line: fmt::Arguments| {
        if printed.is_ok() {
            printed = super::print(line);
        }
    };
    let mut summary = Summary { first_seed: seed, ..Summary::default() };
    summary.add(hunt::run(&schedule, Some(Trace { write: &mut write, messages })));
    printed?;
    Ok(summary)
}

fn sweep(args: &Args) -> Summary {
    name_the_seed_on_panic();
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let (next, progress) = (AtomicU64::new(0), Progress::new(Some(args.schedules)));
    let summary = Mutex::new(Summary { first_seed: args.seed, ..Summary::default() });
    let work = || {
        while let taken = next.fetch_add(1, Ordering::Relaxed)
            && taken < args.schedules
        {
            let seed = args.seed.wrapping_add(taken);
            SEED.set(Some(seed));
            let outcome = hunt::run(&Schedule::draw(seed), None);
            if let Some(violation) = outcome.violations.first() {
                progress.note(format!("seed {seed} fails the {} checker", violation.checker));
            }
            let mut summary = summary.lock().expect("no worker panics while it adds");
            summary.add(outcome);
            let (done, failed) = (summary.schedules, summary.failures.len());
            progress.update(done, format!("{done} schedules, {failed} failed"));
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..args.jobs.map_or(cores, |jobs| jobs.get().min(cores)) {
            scope.spawn(work);
        }
    });
    let mut summary = summary.into_inner().expect("no worker panics while it adds");
    summary.failures.sort_by_key(|outcome| outcome.seed);
    summary
}

/// A panic in the protocol is a finding too, and takes the process down before any summary.
fn name_the_seed_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        if let Some(seed) = SEED.get() {
            eprintln!("see what led to this with `duet hunt --replay {seed}`");
        }
    }));
}

impl Summary {
    fn add(&mut self, outcome: Outcome) {
        self.schedules += 1;
        self.blocks += outcome.blocks;
        self.contested_blocks += outcome.contested_blocks;
        self.virtual_ms += outcome.virtual_ms;
        self.digest.iter_mut().zip(outcome.digest.0).for_each(|(sum, byte)| *sum ^= byte);
        if !outcome.violations.is_empty() {
            self.failures.push(outcome);
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Outcome { seed, violations, .. } in &self.failures {
            for violation in violations {
                writeln!(f, "seed {seed}: {violation}")?;
            }
        }
        write!(
            f,
            "{} of {} schedules failed. In {} simulated seconds, {} blocks committed, {} of them after a failed round.",
            self.failures.len(),
            self.schedules,
            self.virtual_ms / 1000,
            self.blocks,
            self.contested_blocks,
        )
    }
}
