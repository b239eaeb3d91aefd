//! The `vsrm` command: arguments and printing. The work is done by the `srm-*` crates.

#[macro_use]
mod output;

mod commands;
mod context;
mod credentials;
mod failure;
mod files;
mod sources;
mod terms;
mod values;

use std::process::ExitCode;

use clap::Parser;

/// A virtual OMA Secure Removable Media card, its DRM agent, and a lab to test them with.
#[derive(Parser)]
#[command(name = "vsrm", version, max_term_width = 110)]
#[command(after_help = "Start with `vsrm demo`.\n\nExit codes: 0 done; 1 failed; 2 wrong usage; 3 the \
                        rights do not allow it, or there are none; 4 an input file is malformed or fails \
                        verification.")]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    #[command(flatten)]
    context: context::Context,
}

fn main() -> ExitCode {
    let Cli { command, context } = Cli::parse();
    output::start(context.json, context.verbose || command.is_service());
    output::finish(command.run(&context))
}
