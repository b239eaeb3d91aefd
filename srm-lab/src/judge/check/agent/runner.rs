//! Runs the plans on the rigs: first the surveys that find the fault points, and then all the cases.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use super::events::{self, CaseEvent};
use super::faults::Survey;
use super::rig::{Rig, RunContext};
use super::run::{CaseRun, Played, Stop};
use super::{AgentScript, AgentSuite, Plan};
use crate::check::history::shrink;
use crate::check::selection::selects;
use crate::check::{Case, Outcome};
use crate::error::{Error, Result};
use crate::judge::pool;
use crate::referee::rules;

/// Each hang costs a whole timeout.
const MOST_HANGS: usize = 2;
/// One bug fails many histories, and shrinking each would cost more than all the rest.
const MOST_SHRUNK: usize = 3;

/// Sets up the rigs, and gives `work` all the cases that are wanted.
pub(super) fn with_plans<T>(
    suite: &AgentSuite,
    work: impl FnOnce(&mut [Rig], Vec<Plan>) -> Result<T>,
) -> Result<T> {
    suite.check_names()?;
    let mut plans = suite.wanted_plans();
    let surveys = suite.surveys();
    let shared = RunContext::new(suite)?;
    let jobs = if suite.front_ends.is_some() { 1 } else { suite.jobs.unwrap_or_else(pool::cores) };
    let needed = if surveys.is_empty() { jobs.min(plans.len()) } else { jobs };
    let mut rigs = (0..needed.max(1)).map(|_| Rig::new(&shared)).collect::<Result<Vec<_>>>()?;

    let mut found: Vec<_> = pool::run(&mut rigs, &surveys, survey)?.into_iter().flatten().collect();
    add_empty_groups(suite, &surveys, &mut found)?;
    found.retain(|plan| suite.filter().is_in_shard_by_name(&plan.name));
    plans.extend(found);
    work(&mut rigs, plans)
}

/// The wanted cases of one survey. If its scenario does not even work with no fault, its first group says why.
fn survey(rig: &mut Rig, survey: &Survey) -> Result<Vec<Plan>> {
    let filter = rig.shared.suite.filter();
    let mut groups = survey.groups();
    groups.retain(|group| filter.may_want(group));
    let mut plans = Vec::new();
    let case = play(rig, &groups[0], |run| survey.play(run).map(|found| plans = found))?;
    if case.outcome == Outcome::Passed {
        plans.retain(|plan| filter.wants(&plan.names()));
        return Ok(plans);
    }
    let reason = case.skipped.clone().unwrap_or(format!("it fails with no fault: see {}", case.name));
    let others = groups[1..].iter().map(|group| Case::skipped(group, &reason));
    Ok([case].into_iter().chain(others).map(judged).collect())
}

fn judged(case: Case) -> Plan {
    Plan { name: case.name.clone(), alias: None, script: AgentScript::Judged(Box::new(case)) }
}

/// Holds the names that were asked for against the fault points that were found. A group with none is skipped.
fn add_empty_groups(suite: &AgentSuite, surveys: &[Survey], found: &mut Vec<Plan>) -> Result<()> {
    let written = suite.plans(!suite.open);
    let groups: Vec<_> = surveys.iter().flat_map(Survey::groups).collect();
    for wanted in &suite.cases {
        let fits = |plan: &Plan| {
            let is_whole_group = matches!(plan.script, AgentScript::Judged(_));
            plan.names().iter().any(|name| selects(wanted, name))
                || is_whole_group && selects(&plan.name, wanted)
        };
        if written.iter().chain(found.iter()).any(fits) || !suite.filter().wants(&[wanted]) {
            continue;
        }
        let group =
            groups.iter().find(|group| selects(wanted, group)).ok_or(Error::NoSuchCase(wanted.clone()))?;
        found.push(judged(Case::skipped(group, "the agent sends nothing there that a fault could hit")));
    }
    Ok(())
}

pub(super) fn run_all(
    rigs: &mut [Rig],
    plans: &[Plan],
    progress: &(dyn Fn(&Case, usize, usize) + Sync),
) -> Result<Vec<Case>> {
    let done = AtomicUsize::new(0);
    let has_failed = AtomicBool::new(false);
    let cases = pool::run(rigs, plans, |rig, plan| {
        let suite = rig.shared.suite;
        if suite.selection.fail_fast && has_failed.load(Ordering::SeqCst) {
            return Ok(None);
        }
        let mut case = match &plan.script {
            AgentScript::Written(script) => {
                play(rig, &plan.name, |run| script(run).and_then(|()| run.conclude()))?
            }
            AgentScript::Random(events) => play_history(rig, &plan.name, events)?,
            AgentScript::Judged(case) => (**case).clone(),
        };
        suite.filter().mark_known(&mut case, &plan.names());
        has_failed.fetch_or(case.outcome == Outcome::Failed, Ordering::SeqCst);
        progress(&case, done.fetch_add(1, Ordering::SeqCst) + 1, plans.len());
        Ok(Some(case))
    })?;
    Ok(cases.into_iter().flatten().collect())
}

fn play(rig: &mut Rig, name: &str, script: impl FnOnce(&mut CaseRun) -> Played) -> Result<Case> {
    let started = Instant::now();
    let shared = rig.shared;
    if shared.hangs.load(Ordering::SeqCst) >= MOST_HANGS {
        return Ok(Case::skipped(name, "the agent has hung too often"));
    }
    let mut run = CaseRun::new(rig, name)?;
    let stopped = script(&mut run);
    let mut case = Case::judged(name, &run.evidence);
    match stopped {
        Ok(()) | Err(Stop::Early) => {}
        Err(Stop::Skip(reason)) => case.skip(reason),
        Err(Stop::Error(error)) => return Err(error),
    }
    if case.findings.iter().any(|finding| finding.rule == rules::HANG) {
        shared.hangs.fetch_add(1, Ordering::SeqCst);
    }
    case.tell(run.story);
    case.seconds = started.elapsed().as_secs_f64();
    Ok(case)
}

fn play_history(rig: &mut Rig, name: &str, events: &[CaseEvent]) -> Result<Case> {
    let started = Instant::now();
    let shared = rig.shared;
    let mut played = 0;
    let mut agent_seconds = 0.0;
    let mut attempt = |events: &[CaseEvent], played: &mut usize| {
        let case = play(rig, name, |run| {
            run.is_lenient = true;
            events::play_counting(events, run, played)
        })?;
        agent_seconds += case.agent_seconds;
        Ok::<_, Error>(case)
    };
    let mut case = attempt(events, &mut played)?;
    let rule = case.findings.iter().find(|finding| !finding.is_advice).map(|finding| finding.rule);
    if let Some(rule) = rule.filter(|rule| *rule != rules::HANG)
        && shared.shrunk_histories.fetch_add(1, Ordering::SeqCst) < MOST_SHRUNK
    {
        let fails_alike = |events: &[CaseEvent]| {
            let case = attempt(events, &mut 0)?;
            let is_alike = case.findings.iter().any(|finding| finding.rule == rule && !finding.is_advice);
            Ok::<_, Error>(is_alike.then_some(case))
        };
        case = shrink(events[..played].into(), CaseEvent::simpler, fails_alike)?.unwrap_or(case);
    }
    Ok(Case { seconds: started.elapsed().as_secs_f64(), agent_seconds, ..case })
}
