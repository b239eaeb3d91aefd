//! `vsrm script`: running APDU scripts.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::time::Instant;

use serde_json::json;
use srm_lab::script::{Script, junit};

use super::workbench::Workbench;
use crate::context::Context;
use crate::error::CliErrors;
use crate::error::{CliError, CliResult, Exit, shown};
use crate::targets::Takes;
use crate::{files, output};

#[derive(clap::Args)]
#[command(after_help = "With no file it reads standard input, which on a terminal is `vsrm shell`.")]
pub(crate) struct Args {
    /// Scripts in scriptor's syntax; `#= 90 00` after a command is its expected reply
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Give each script a new card in memory, open unless the script asks otherwise
    #[arg(long)]
    fresh: bool,
    /// Write a JUnit report
    #[arg(long, value_name = "PATH")]
    junit: Option<PathBuf>,
    /// Show only each script's result, not its exchanges
    #[arg(short, long)]
    quiet: bool,
    /// Reset the card to speak T=0 or T=1, as scriptor's -p does
    #[arg(short, long)]
    protocol: Option<srm_core::Protocol>,
}

impl Args {
    pub(crate) fn takes(&self) -> Takes {
        if self.fresh { Takes::TRACE } else { Takes::ALL }
    }
}

pub(crate) fn run(mut args: Args, cx: &Context) -> CliResult {
    let mut bench = Workbench::new(cx, args.fresh, args.quiet);
    bench.protocol = args.protocol;
    if args.files.is_empty() {
        if std::io::stdin().is_terminal() {
            if args.quiet || args.junit.is_some() {
                return Err(crate::error::usage("--quiet and --junit are for scripts; name a file"));
            }
            return super::shell::run(super::shell::Args { fresh: args.fresh, protocol: args.protocol }, cx);
        }
        args.files.push("-".into());
    }
    let mut failures = CliErrors::default();
    let mut results = Vec::new();
    for path in &args.files {
        let started = Instant::now();
        let outcome = run_file(path, &mut bench);
        results.push((
            shown(path),
            started.elapsed(),
            outcome.as_ref().err().map(|failure| failure.message.clone()),
        ));
        match failures.report(outcome) {
            Some(checked) => say!("{}: passed, {} met", shown(path), output::counted(checked, "expectation")),
            None => say!("{}: FAILED", shown(path)),
        }
    }
    args.junit.iter().try_for_each(|path| files::write_report(path, &junit(&results)))?;
    let scripts = results.iter().map(|(file, _, failure)| json!({ "file": file, "failure": failure }));
    output::answer(|| json!({ "scripts": scripts.collect::<Vec<_>>() }));
    failures.outcome()
}

fn run_file(path: &Path, bench: &mut Workbench) -> CliResult<usize> {
    let placed = |exit, error| CliError::new(exit, format_args!("{}:{error}", shown(path)));
    let script = Script::parse(&files::read(path)?).map_err(|error| placed(Exit::BadInput, error))?;
    if script.is_empty() {
        return Err(
            CliError::new(Exit::BadInput, "it has no command, so nothing would be checked").in_file(path)
        );
    }
    script.warnings().iter().for_each(|warning| warn!("{}:{warning}", shown(path)));
    if let (Some(line), Err(cause)) = (script.first_lab_line(), bench.check_lab()) {
        return Err(CliError::new(Exit::Usage, format_args!("{}:{line}: {cause}", shown(path))));
    }
    let transport = bench.connect(script.card(), path.parent().unwrap_or(path))?;
    let mut runner = bench.runner_on(transport)?;
    runner.run(&script, bench).map(|()| runner.checked()).map_err(|error| placed(Exit::Failed, error))
}
