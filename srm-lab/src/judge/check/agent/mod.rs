//! The agent suite: plans its cases, and runs them on all cores.

mod faults;
mod pki;
mod plain;
mod run;
mod tamper;
mod trust;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use pki::Pki;
use run::{CaseRun, Stop};

use super::{Case, Outcome, Verdict, is_wanted, is_within};
use crate::error::{Error, Result};
use crate::referee::{Ending, rules};

/// Each hang costs a whole timeout.
const MOST_HANGS: usize = 2;

/// Runs an agent that follows the contract in `docs/check.md` through every case.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct AgentSuite {
    /// The shell command, without its verb.
    pub command: String,
    /// Uses open cards, for an agent with no secure channel.
    pub open: bool,
    /// Only these cases, and those below these groups. All if it is empty.
    pub cases: Vec<String>,
    /// For each step; 30 seconds by default.
    pub timeout: Duration,
    /// Setting it ends the run, as on a signal.
    pub cancelled: Arc<AtomicBool>,
}

type Script = Box<dyn Fn(&mut CaseRun) -> std::result::Result<(), Stop> + Send + Sync>;

/// A case that is yet to run.
struct Plan {
    name: String,
    script: Script,
}

impl Plan {
    fn new(
        name: impl Into<String>,
        script: impl Fn(&mut CaseRun) -> std::result::Result<(), Stop> + Send + Sync + 'static,
    ) -> Self {
        Self { name: name.into(), script: Box::new(script) }
    }
}

enum Job {
    Run(Plan),
    /// Runs a scenario with no fault, to find the points at which it can be hit by a fault.
    Survey(faults::Survey),
}

/// Jobs by their place in the suite, which is also the order of the report.
#[derive(Default)]
struct Board {
    waiting: BTreeMap<(usize, usize), Job>,
    busy: usize,
    done: BTreeMap<(usize, usize), Case>,
    error: Option<Error>,
}

struct Run<'a> {
    suite: &'a AgentSuite,
    pki: Pki,
    /// Plans are named and not run.
    only_lists: bool,
    hangs: AtomicUsize,
    board: Mutex<Board>,
    changed: Condvar,
    progress: &'a (dyn Fn(&Case, usize, usize) + Sync),
}

impl AgentSuite {
    /// The whole suite, on secure cards.
    pub fn new(command: impl Into<String>) -> Self {
        Self {
            command: command.into(),
            open: false,
            cases: Vec::new(),
            timeout: Duration::from_secs(30),
            cancelled: Arc::default(),
        }
    }

    /// The names of the cases, with each group of faults as one name. The agent is not run.
    pub fn groups(&self) -> Vec<String> {
        let names = self.jobs().into_iter().flat_map(|job| match job {
            Job::Run(plan) => vec![plan.name],
            Job::Survey(survey) => survey.groups(),
        });
        names.filter(|name| self.may_want(name)).collect()
    }

    /// The names of all the cases. The agent is run to find its fault points.
    ///
    /// # Errors
    /// As [`AgentSuite::run`].
    pub fn names(&self) -> Result<Vec<String>> {
        Ok(self.execute(true, &|_, _, _| {})?.into_iter().map(|case| case.name).collect())
    }

    /// Runs the cases. `progress` hears of each as it ends, with how many are done and how many are known.
    ///
    /// # Errors
    /// If no case has a name that was asked for, the command cannot be started, or the run is cancelled. A
    /// broken rule is not an error but a failure in the verdict.
    pub fn run(&self, progress: impl Fn(&Case, usize, usize) + Sync) -> Result<Verdict> {
        Ok(Verdict::new("vsrm check agent", self.execute(false, &progress)?))
    }

    fn may_want(&self, group: &str) -> bool {
        is_wanted(&self.cases, group) || self.cases.iter().any(|wanted| is_within(wanted, group))
    }

    fn jobs(&self) -> Vec<Job> {
        let trust = if self.open { Vec::new() } else { trust::plans() };
        let plans = plain::plans().into_iter().chain(trust).filter(|plan| is_wanted(&self.cases, &plan.name));
        let surveys = faults::surveys(!self.open)
            .into_iter()
            .filter(|survey| survey.groups().iter().any(|group| self.may_want(group)));
        plans.map(Job::Run).chain(surveys.map(Job::Survey)).collect()
    }

    fn execute(
        &self,
        only_lists: bool,
        progress: &(dyn Fn(&Case, usize, usize) + Sync),
    ) -> Result<Vec<Case>> {
        let groups = self.groups();
        let is_known = |wanted: &&String| {
            groups.iter().any(|group| is_within(group, wanted) || is_within(wanted, group))
        };
        if let Some(unknown) = self.cases.iter().find(|wanted| !is_known(wanted)) {
            return Err(Error::NoSuchCase(unknown.clone()));
        }
        let waiting = self.jobs().into_iter().enumerate().map(|(index, job)| ((index, 0), job)).collect();
        let run = Run {
            suite: self,
            pki: Pki::new()?,
            only_lists,
            hangs: AtomicUsize::new(0),
            board: Mutex::new(Board { waiting, ..Board::default() }),
            changed: Condvar::new(),
            progress,
        };
        std::thread::scope(|scope| {
            for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
                scope.spawn(|| run.work());
            }
        });
        let board = run.board.into_inner();
        let mut cases: Vec<_> = board.error.map_or(Ok(board.done), Err)?.into_values().collect();
        for wanted in &self.cases {
            if cases.iter().any(|case| is_within(&case.name, wanted) || is_within(wanted, &case.name)) {
                continue;
            }
            if !groups.iter().any(|group| is_within(group, wanted)) {
                return Err(Error::NoSuchCase(wanted.clone()));
            }
            let mut empty = Case::judged(wanted, &Default::default());
            empty.skip("the agent sends nothing there that could be hit by a fault");
            progress(&empty, cases.len() + 1, cases.len() + 1);
            cases.push(empty);
        }
        Ok(cases)
    }
}

impl Run<'_> {
    fn work(&self) {
        let mut board = self.board.lock();
        loop {
            self.changed.wait_while(&mut board, |board| board.waiting.is_empty() && board.busy > 0);
            let Some((place, job)) = board.waiting.pop_first().filter(|_| board.error.is_none()) else {
                board.waiting.clear();
                self.changed.notify_all();
                return;
            };
            board.busy += 1;
            let result = parking_lot::MutexGuard::unlocked(&mut board, || self.perform(job));
            board.busy -= 1;
            match result {
                Ok((cases, plans)) => {
                    let offset = cases.len();
                    board.waiting.extend(
                        (offset..).zip(plans).map(|(index, plan)| ((place.0, index), Job::Run(plan))),
                    );
                    for (index, case) in cases.into_iter().enumerate() {
                        let done = board.done.len() + 1;
                        (self.progress)(&case, done, done + board.busy + board.waiting.len());
                        board.done.insert((place.0, place.1 + index), case);
                    }
                }
                Err(error) => drop(board.error.get_or_insert(error)),
            }
            self.changed.notify_all();
        }
    }

    /// Returns the cases that it has finished, and those that it has found.
    fn perform(&self, job: Job) -> Result<(Vec<Case>, Vec<Plan>)> {
        let survey = match job {
            Job::Run(plan) if self.only_lists => {
                return Ok((vec![Case::judged(plan.name, &Default::default())], Vec::new()));
            }
            Job::Run(plan) => return Ok((vec![self.play(&plan)?.0], Vec::new())),
            Job::Survey(survey) => survey,
        };
        let (mut case, run) = self.play(&survey.plan())?;
        if case.outcome == Outcome::Passed {
            let mut plans = survey.plans(&run);
            plans.retain(|plan| is_wanted(&self.suite.cases, &plan.name));
            return Ok((Vec::new(), plans));
        }
        // The scenario does not even work with no fault. The first group says why, and the others are skipped.
        let mut groups = survey.groups().into_iter().filter(|group| self.suite.may_want(group));
        case.name = groups.next().unwrap_or_default();
        let reason = case.skipped.clone().unwrap_or(format!("it fails with no fault: see {}", case.name));
        let others = groups.map(|group| {
            let mut other = Case::judged(group, &Default::default());
            other.skip(&reason);
            other
        });
        Ok(([case].into_iter().chain(others).collect(), Vec::new()))
    }

    fn play(&self, plan: &Plan) -> Result<(Case, CaseRun<'_>)> {
        let started = Instant::now();
        let mut run = CaseRun::new(self.suite, &self.pki)?;
        let stopped = match self.hangs.load(Ordering::SeqCst) {
            MOST_HANGS.. => Err(Stop::Skip("the agent has hung too often".into())),
            _ => (plan.script)(&mut run),
        };
        let mut case = Case::judged(&plan.name, run.evidence());
        match stopped {
            Ok(()) | Err(Stop::Early) => {}
            Err(Stop::Skip(reason)) => case.skip(reason),
            Err(Stop::Error(error)) => return Err(error),
        }
        if let Some(step) =
            run.evidence().steps.first().filter(|step| matches!(step.ending, Some(Ending::Exit(126 | 127))))
        {
            return Err(Error::AgentMissing(step.errors.trim().into()));
        }
        if case.findings.iter().any(|finding| finding.rule == rules::HANG) {
            self.hangs.fetch_add(1, Ordering::SeqCst);
        }
        case.seconds = started.elapsed().as_secs_f64();
        Ok((case, run))
    }
}
