//! `duet completions`.

use clap::CommandFactory;
use clap_complete::Shell;

/// Print a shell's completion script
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet completions bash > ~/.local/share/bash-completion/completions/duet
  duet completions zsh > ~/.zfunc/_duet
  duet completions fish > ~/.config/fish/completions/duet.fish")]
pub struct Args {
    /// The shell to complete in
    shell: Shell,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut super::Cli::command(), "duet", &mut script);
    super::print(String::from_utf8(script)?.trim_end())
}
