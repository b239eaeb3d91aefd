//! `vsrm check`: a verdict on an agent, a card or a trace.

mod report;

use std::path::{Path, PathBuf};
use std::time::Duration;

use report::{Printer, Reports};
use serde_json::json;
use srm_core::Period;
use srm_lab::check::{AgentSuite, CardSuite, Case, Credentials, Verdict};
use srm_lab::referee::Evidence;

use super::serving::stop_signals;
use crate::context::Context;
use crate::error::{CliResult, InFile, shown};
use crate::output::{self, quoted};
use crate::targets::Takes;
use crate::{files, values};

#[derive(clap::Args)]
#[command(
    after_help = "Exit codes: 0 no rule was broken; 1 one was. docs/check.md has the contract for agents."
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run an agent in any language through every case, on scratch cards
    Agent(Box<AgentArgs>),
    /// Run the card at --card, --connect or --reader through all of the protocol
    Card {
        #[command(flatten)]
        choice: CaseFlags,
        #[command(flatten)]
        reports: Reports,
    },
    /// Referee a trace that --trace recorded
    Trace {
        file: PathBuf,
        #[command(flatten)]
        reports: Reports,
    },
}

#[derive(clap::Args)]
struct AgentArgs {
    /// The shell command that runs the agent; each step adds a verb such as `use CONTENT-ID play 10`
    #[arg(long, value_name = "COMMAND", required_unless_present = "list")]
    exec: Option<String>,
    /// Use open cards, for an agent that has no secure channel
    #[arg(long)]
    open: bool,
    /// For each step [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    timeout: Option<Period>,
    #[command(flatten)]
    choice: CaseFlags,
    #[command(flatten)]
    reports: Reports,
}

#[derive(clap::Args)]
struct CaseFlags {
    /// Only this case, or the cases below this part of a name (repeatable)
    #[arg(long, value_name = "NAME")]
    case: Vec<String>,
    /// Print the names of the cases instead
    #[arg(long, conflicts_with_all = ["junit", "html"])]
    list: bool,
}

impl Args {
    pub(crate) fn takes(&self) -> Takes {
        match &self.command {
            Command::Card { choice, .. } if !choice.list => Takes::ALL,
            Command::Agent(_) => Takes::UNTRACED,
            Command::Card { .. } | Command::Trace { .. } => Takes::NONE,
        }
    }
}

pub(crate) fn run(args: Args, cx: &Context) -> CliResult {
    match args.command {
        Command::Agent(args) => agent(*args, cx),
        Command::Card { choice, reports } => card(choice, &reports, cx),
        Command::Trace { file, reports } => trace(&file, &reports),
    }
}

fn list(names: &[String]) {
    names.iter().for_each(|name| say!("{name}"));
    output::answer(|| json!({ "cases": names }));
}

fn agent(args: AgentArgs, cx: &Context) -> CliResult {
    let mut suite = AgentSuite::new(args.exec.clone().unwrap_or_default());
    suite.open = args.open;
    suite.cases = args.choice.case;
    suite.cancelled = cx.cancelled.clone();
    let mut rerun = format!(
        "vsrm check agent{} --exec {}",
        if args.open { " --open" } else { "" },
        quoted(&suite.command)
    );
    if let Some(timeout) = args.timeout {
        suite.timeout = Duration::from_secs(timeout.seconds());
        rerun += &format!(" --timeout {}s", timeout.seconds());
    }
    let _signals = stop_signals(cx)?;
    if args.choice.list {
        list(&if args.exec.is_some() { suite.names()? } else { suite.groups() });
        return Ok(());
    }
    let printer = Printer::new(rerun);
    let verdict = suite.run(|case, done, all| printer.case(case, done, all))?;
    args.reports.conclude(&printer.finish(verdict))
}

fn card(choice: CaseFlags, reports: &Reports, cx: &Context) -> CliResult {
    cx.refuse_require_secure()?;
    let mut suite = CardSuite::default();
    suite.cases = choice.case;
    suite.at = cx.now();
    suite.cancelled = cx.cancelled.clone();
    let names = suite.names()?;
    if choice.list {
        list(&names);
        return Ok(());
    }
    let home = cx.home()?;
    let credentials = || {
        let settings = home.device(cx.device_name())?.settings()?;
        Ok(Credentials {
            identity: settings.identity,
            trust: settings.trust,
            authority: home.authority().ok(),
        })
    };
    let _signals = stop_signals(cx)?;
    let printer = Printer::new(format!("vsrm check card{}", cx.target_flags()));
    let verdict = suite.run(cx.transport()?, credentials, |case, done, all| printer.case(case, done, all))?;
    reports.conclude(&printer.finish(verdict))
}

fn trace(path: &Path, reports: &Reports) -> CliResult {
    let records = srm_lab::trace::read(files::open_unmarked(path)?).in_file(path)?;
    let unseen = records.iter().filter(|record| record.is_secure() && !record.is_deciphered()).count();
    if unseen > 0 {
        warn!(
            "the referee cannot see inside {}; record at the card or in the agent",
            output::counted(unseen, "sealed message")
        );
    }
    let case = Case::judged(shown(path), &Evidence::of_trace(records));
    say!("{}", report::headline(&case));
    case.findings.iter().for_each(|finding| say!("{}", report::indented(&case.explain(finding))));
    reports.conclude(&Verdict::new("vsrm check trace", vec![case]))
}
