//! A verdict on the terminal and in files.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use indicatif::ProgressBar;
use serde_json::json;
use srm_lab::check::{Case, Outcome as Ended, Verdict};

use crate::error::{CliError, CliResult, Exit};
use crate::{files, output};

#[derive(clap::Args)]
pub(super) struct Reports {
    /// Write a JUnit report
    #[arg(long, value_name = "PATH")]
    junit: Option<PathBuf>,
    /// Write one page that opens at the first failure
    #[arg(long, value_name = "PATH")]
    html: Option<PathBuf>,
}

impl Reports {
    pub(super) fn conclude(&self, verdict: &Verdict) -> CliResult {
        if let Some(path) = &self.junit {
            files::write(path, verdict.to_junit().as_bytes())?;
        }
        if let Some(path) = &self.html {
            files::write(path, verdict.to_html().as_bytes())?;
        }
        say!("{}", verdict.summary());
        let [passed, failed, skipped] =
            [Ended::Passed, Ended::Failed, Ended::Skipped].map(|ended| verdict.count(ended));
        output::answer(
            || json!({ "cases": verdict.cases, "passed": passed, "failed": failed, "skipped": skipped }),
        );
        if failed == 0 { Ok(()) } else { Err(CliError::new(Exit::Failed, "")) }
    }
}

/// Prints each case as it ends.
pub(super) struct Printer {
    /// The command line, without `--case`.
    rerun: String,
    bar: ProgressBar,
    /// One bug can fail many cases, so a rule is explained once.
    explained: Mutex<HashSet<&'static str>>,
}

impl Printer {
    pub(super) fn new(rerun: String) -> Self {
        Self { rerun, bar: output::progress(0, "{pos} of {len} cases"), explained: Mutex::default() }
    }

    pub(super) fn case(&self, case: &Case, done: usize, all: usize) {
        let mut explained = self.explained.lock().unwrap_or_else(PoisonError::into_inner);
        let mut lines = vec![headline(case)];
        for finding in &case.findings {
            let is_new = explained.insert(finding.rule.name);
            lines.push(indented(&if is_new { case.explain(finding) } else { finding.to_string() }));
        }
        if case.outcome == Ended::Failed {
            lines.push(format!("    rerun:  {}", self.rerun(case)));
        }
        self.bar.suspend(|| say!("{}", lines.join("\n")));
        self.bar.set_length(all as u64);
        self.bar.set_position(done as u64);
    }

    /// Gives each failure its command.
    pub(super) fn finish(self, mut verdict: Verdict) -> Verdict {
        for case in verdict.cases.iter_mut().filter(|case| case.outcome == Ended::Failed) {
            case.rerun = Some(self.rerun(case));
        }
        verdict
    }

    fn rerun(&self, case: &Case) -> String {
        format!("{} --case {}", self.rerun, case.name)
    }
}

pub(super) fn headline(case: &Case) -> String {
    match (case.outcome, &case.skipped) {
        (Ended::Failed, _) => format!("FAILED  {}", case.name),
        (_, Some(reason)) => format!("skipped {}: {reason}", case.name),
        _ => format!("ok      {}", case.name),
    }
}

pub(super) fn indented(text: &str) -> String {
    format!("  {}", text.replace('\n', "\n  "))
}
