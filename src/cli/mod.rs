//! The command line.
//!
//! Each subcommand is a file with an `Args` and a `run`. Standard output carries only the result;
//! progress and errors go to standard error. The exit status is 0 on success, 1 on failure and 2
//! on wrong usage.

mod bug_report;
mod completions;
mod devnet;
mod genesis;
mod hunt;
mod id;
mod import;
mod init;
mod load;
mod net;
mod network;
mod output;
mod params;
mod plan;
mod report;
mod reset;
mod rollback;
mod run;
mod sim;
mod status;
mod submit;
mod table;
mod testnet;
mod values;
mod verify;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

pub use output::{print, print_json, print_verbatim, warn, warn_of_oddities};
pub use values::{parse_bytes, parse_duration};

use crate::text::{is_hidden, visible_lines};

macro_rules! commands {
    ($($name:ident => $module:ident,)*) => {
        #[derive(Subcommand)]
        enum Command {
            $($name(Box<$module::Args>),)*
        }

        impl Command {
            fn run(self) -> anyhow::Result<()> {
                match self {
                    $(Self::$name(args) => $module::run(*args),)*
                }
            }
        }
    };
}

// In the order that `--help` lists them.
commands! {
    Devnet => devnet,
    Testnet => testnet,
    Init => init,
    Genesis => genesis,
    Import => import,
    Id => id,
    Run => run,
    Status => status,
    Submit => submit,
    Load => load,
    Verify => verify,
    Rollback => rollback,
    Reset => reset,
    BugReport => bug_report,
    Net => net,
    Plan => plan,
    Sim => sim,
    Report => report,
    Hunt => hunt,
    Completions => completions,
}

/// A Byzantine-fault-tolerant validator node: pipelined Tendermint over latency-aware trees.
#[derive(Parser)]
#[command(name = "duet", version, max_term_width = 100, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

/// The first node of a local network.
const DEFAULT_RPC: &str = "http://127.0.0.1:26657";

const EXAMPLES: &str = "Examples:
  duet devnet                              Run four local validators until Ctrl-C
  duet devnet --load max --duration 20s    Measure them
  duet help genesis                        Read about one command";

/// Wrong usage that the argument parser cannot see, such as two values that contradict each other.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// Runs the `duet` command with this process's arguments.
pub fn main() -> ExitCode {
    let outcome = Cli::try_parse().map_err(anyhow::Error::from).and_then(|cli| cli.command.run());
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // If standard error is gone too, the status is all that is left to report with.
    let report = |text: &str| drop(writeln!(std::io::stderr(), "{}", visible_lines(text)));
    if let Some(usage) = error.downcast_ref::<clap::Error>() {
        // The parser quotes arguments as they are, among its own colours.
        if !usage.use_stderr()
            || !std::env::args_os().any(|it| it.to_string_lossy().contains(is_hidden))
        {
            usage.exit();
        }
        report(usage.render().to_string().trim_end());
        return ExitCode::from(2);
    }
    report(&format!("error: {error:#}"));
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_is_well_formed_and_shows_examples() {
        Cli::command().debug_assert();
        for command in Cli::command().get_subcommands() {
            let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let name = command.get_name();
            assert!(examples.contains(&format!("duet {name}")), "`{name}` has no example");
        }
    }
}
