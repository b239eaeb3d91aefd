//! What a suite found.

use std::time::Duration;

use serde::Serialize;
use srm_core::Printable;

use crate::referee::{Disturbance, Evidence, Finding, Task, judge};
use crate::trace::{Decoded, Decoder};
use crate::view::junit::{self, Status};

/// How a case ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Outcome {
    /// No rule was broken. There may be advice.
    Passed,
    /// A rule was broken.
    Failed,
    /// It could not be run to its end.
    Skipped,
}

/// One case and what came of it.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Case {
    /// As `--case` takes it.
    pub name: String,
    /// How it ended.
    pub outcome: Outcome,
    /// Broken rules first.
    pub findings: Vec<Finding>,
    /// Why it was skipped.
    pub skipped: Option<String>,
    /// How long it took.
    pub seconds: f64,
    /// How long the agent's processes took.
    pub agent_seconds: f64,
    /// What happened, if there is a finding.
    pub steps: Vec<Phase>,
    /// A command that runs just this case. Whoever knows the command line fills it in.
    pub rerun: Option<String>,
}

/// One step of a case, for people.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Phase {
    /// What was run, what was done to it, and how it ended. It is safe to print.
    pub heading: String,
    /// What the agent wrote, as it came.
    pub output: String,
    /// Its exchanges.
    pub exchanges: Vec<Decoded>,
}

impl Phase {
    pub(crate) fn all_of(evidence: &Evidence) -> Vec<Self> {
        let mut decoder = Decoder::default();
        let phase = |step: &crate::referee::Step| {
            let mut heading = step.task.to_string();
            if let Task::Use { at, .. } = step.task {
                heading += &format!(" at {at}");
            }
            if let Some(ending) = step.ending {
                heading += &format!(" {ending}");
            }
            match &step.disturbance {
                Disturbance::None => {}
                Disturbance::NoCard => heading += " (the card is out)",
                Disturbance::Race => heading += " (another device uses the rights first)",
                Disturbance::Fault(words)
                | Disturbance::Forgery(words)
                | Disturbance::BadCard(words)
                | Disturbance::BadAnswers(words) => heading += &format!(" ({words})"),
            }
            let exchanges = step.records.iter().map(|record| decoder.record(record)).collect();
            Self { heading, output: format!("{}{}", step.errors, step.output), exchanges }
        };
        evidence.steps.iter().map(phase).collect()
    }
}

impl Case {
    /// The referee's verdict on some evidence.
    pub fn judged(name: impl Into<String>, evidence: &Evidence) -> Self {
        Self::with_findings(name.into(), judge(evidence), evidence)
    }

    pub(super) fn with_findings(name: String, findings: Vec<Finding>, evidence: &Evidence) -> Self {
        let is_broken = findings.iter().any(|finding| !finding.is_advice);
        Self {
            name,
            outcome: if is_broken { Outcome::Failed } else { Outcome::Passed },
            steps: if findings.is_empty() { Vec::new() } else { Phase::all_of(evidence) },
            findings,
            skipped: None,
            seconds: 0.0,
            agent_seconds: evidence.steps.iter().map(|step| step.took.as_secs_f64()).sum(),
            rerun: None,
        }
    }

    /// A broken rule still counts.
    pub(super) fn skip(&mut self, reason: impl Into<String>) {
        if self.outcome != Outcome::Failed {
            self.outcome = Outcome::Skipped;
            self.skipped = Some(reason.into());
        }
    }

    /// A finding in full, with the exchanges that it points at. It is safe to print.
    pub fn explain(&self, finding: &Finding) -> String {
        let mut lines = vec![finding.to_string()];
        let exchanges = (1..).zip(self.steps.iter().flat_map(|step| &step.exchanges));
        for (number, exchange) in exchanges.filter(|(number, _)| finding.exchanges.contains(number)).take(12)
        {
            let operation = exchange.request.iter().find(|(name, _)| name == "operation");
            let operation = operation.map(|(_, id)| format!(" (operation {id})")).unwrap_or_default();
            let status = exchange.status.as_ref().map(|status| format!("{status} ")).unwrap_or_default();
            lines.push(format!(
                "  exchange {number}: {}{operation} -> {status}{}",
                exchange.command,
                Printable(&exchange.meaning)
            ));
            lines.extend(exchange.reason.iter().map(|reason| format!("    because {}", Printable(reason))));
        }
        lines.push(format!("  should: {}", finding.rule.expected));
        lines.push(format!("  fix:    {}", finding.rule.remedy));
        lines.join("\n")
    }
}

/// All the cases of a run.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// The command that it is of, such as `vsrm check agent`.
    pub title: String,
    /// In the suite's order.
    pub cases: Vec<Case>,
}

impl Verdict {
    /// A verdict of these cases.
    pub fn new(title: impl Into<String>, cases: Vec<Case>) -> Self {
        Self { title: title.into(), cases }
    }

    /// How many cases ended so.
    pub fn count(&self, outcome: Outcome) -> usize {
        self.cases.iter().filter(|case| case.outcome == outcome).count()
    }

    /// Such as "9 cases: 7 passed, 1 failed, 1 skipped".
    pub fn summary(&self) -> String {
        let [passed, failed, skipped] =
            [Outcome::Passed, Outcome::Failed, Outcome::Skipped].map(|outcome| self.count(outcome));
        let plural = if self.cases.len() == 1 { "" } else { "s" };
        format!("{} case{plural}: {passed} passed, {failed} failed, {skipped} skipped", self.cases.len())
    }

    /// A JUnit report.
    pub fn to_junit(&self) -> String {
        let entry = |case: &Case| {
            let details = case.findings.iter().map(|finding| case.explain(finding)).chain(case.rerun.clone());
            let details = details.collect::<Vec<_>>().join("\n");
            let status = match case.outcome {
                Outcome::Failed => Status::Failed(details),
                Outcome::Skipped => Status::Skipped(case.skipped.clone().unwrap_or_default()),
                Outcome::Passed => Status::Passed,
            };
            junit::Entry { name: case.name.clone(), took: Duration::from_secs_f64(case.seconds), status }
        };
        junit::report(&self.title, &self.title, self.cases.iter().map(entry))
    }
}
