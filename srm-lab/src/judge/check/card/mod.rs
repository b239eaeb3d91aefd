//! The card suite: all that `docs/protocol.md` promises and that can be seen from outside.

mod apdus;
mod catalogue;
mod changes;
mod holds;
mod listing;
mod malformed;
mod narrowing;
mod operations;
mod optional;
mod probe;
mod secure;
mod steps;
mod storing;
mod trust;
mod uses;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Instant, SystemTime};

use catalogue::{CONSUME, For, TESTS};
use probe::{Checked, Keyring, Probe, Stop, Who};
use srm_client::link;
use srm_client::transport::{Traced, Transport};
use srm_core::pki::{Authority, Identity, PrivateKey, Role, Trust};
use srm_core::{Atr, Protocol, Random, Time};
use srm_io::trace::Recorder;

use super::{Case, Verdict, edges, is_wanted, is_within};
use crate::error::{Error, Result};
use crate::referee::{Evidence, Finding, Rule, Step, Task};

/// Runs any implementation of the protocol through every case.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CardSuite {
    /// Only these cases, and those below these groups. All if it is empty.
    pub cases: Vec<String>,
    /// The time at which certificates are held valid.
    pub at: Time,
    /// Setting it ends the run once the present case has cleaned up.
    pub cancelled: Arc<AtomicBool>,
}

/// A device that a secure card trusts.
#[derive(Debug, Clone)]
pub struct Credentials {
    /// The device's key and certificates.
    pub identity: Identity,
    /// What the card's certificate must lead to.
    pub trust: Trust,
    /// The authority that certified the device. Without it, cases that need other devices are skipped.
    pub authority: Option<Authority>,
}

struct Plan {
    name: String,
    rule: &'static Rule,
    cards: For,
    script: Box<dyn Fn(&mut Probe) -> Checked>,
}

impl Default for CardSuite {
    fn default() -> Self {
        Self { cases: Vec::new(), at: SystemTime::now().into(), cancelled: Arc::default() }
    }
}

impl CardSuite {
    /// Every rule for cards.
    pub fn rules() -> impl Iterator<Item = &'static Rule> {
        TESTS.iter().map(|test| test.rule).chain([CONSUME])
    }

    /// The names of the cases, for open and for secure cards.
    ///
    /// # Errors
    /// If no case has a name that was asked for.
    pub fn names(&self) -> Result<Vec<String>> {
        Ok(self.plans()?.into_iter().map(|plan| plan.name).collect())
    }

    /// Runs the cases. `credentials` is called only if the card is secure. `progress` hears of each case as it ends,
    /// with how many are done and how many there are.
    ///
    /// # Errors
    /// If the card cannot be selected or authenticated at all, or the run is cancelled. A broken rule is not an error
    /// but a failure in the verdict.
    pub fn run(
        &self,
        transport: impl Transport + 'static,
        credentials: impl FnOnce() -> Result<Credentials>,
        progress: impl Fn(&Case, usize, usize),
    ) -> Result<Verdict> {
        let mut plans = self.plans()?;
        let recorder = Recorder::in_memory();
        let mut probe = self.meet(Box::new(Traced::new(transport, recorder.tap("card"))), credentials)?;
        let unfit = if probe.profile.secure { For::Open } else { For::Secure };
        plans.retain(|plan| plan.cards != unfit || !self.cases.is_empty());

        let mut cases = Vec::new();
        for plan in &plans {
            if self.cancelled.load(Ordering::SeqCst) {
                return Err(Error::Interrupted);
            }
            cases.push(play(plan, &mut probe, &recorder));
            progress(&cases[cases.len() - 1], cases.len(), plans.len());
        }
        Ok(Verdict::new("vsrm check card", cases))
    }

    fn plans(&self) -> Result<Vec<Plan>> {
        let tests = TESTS.iter().map(|test| Plan {
            name: test.rule.name.into(),
            rule: test.rule,
            cards: test.cards,
            script: Box::new(test.run),
        });
        let edges = edges::all().into_iter().map(|edge| Plan {
            name: format!("consume/{}", edge.name),
            rule: CONSUME,
            cards: For::All,
            script: Box::new(move |probe| uses::edge(probe, &edge)),
        });
        let plans: Vec<_> = tests.chain(edges).filter(|plan| is_wanted(&self.cases, &plan.name)).collect();
        match self.cases.iter().find(|wanted| !plans.iter().any(|plan| is_within(&plan.name, wanted))) {
            Some(unknown) => Err(Error::NoSuchCase(unknown.clone())),
            None => Ok(plans),
        }
    }

    fn meet(
        &self,
        mut transport: Box<dyn Transport>,
        credentials: impl FnOnce() -> Result<Credentials>,
    ) -> Result<Probe> {
        let random = &mut Random::system();
        transport.begin()?;
        let atr = transport.reset()?;
        let profile = link::select(&mut transport)?;
        let mut keyring = None;
        if profile.secure {
            let Credentials { identity, mut trust, authority } = credentials()?;
            link::authenticate(&mut transport, &identity, &mut trust, self.at, false, random)?;
            let mut more = None;
            if let Some(authority) =
                authority.filter(|it| identity.certificate().is_signed_by(it.identity().certificate()))
            {
                let key = PrivateKey::generate(1024, random)?;
                let second = authority.issue(Role::Device, "vsrm check second device", key, random)?;
                more = Some((authority, second));
            }
            keyring = Some(Keyring { first: identity, trust, more });
        }
        Ok(Probe {
            transport,
            profile,
            is_t0: !profile.extended_apdus && Atr::new(&atr, Protocol::T0).is_ok(),
            channel: None,
            keyring,
            now: self.at,
            who: Who::First,
            run: random.array(),
            serial: 0,
            made: Vec::new(),
        })
    }
}

fn play(plan: &Plan, probe: &mut Probe, recorder: &Recorder) -> Case {
    let started = Instant::now();
    recorder.take();
    probe.who = Who::First;
    let result = probe.reset().and_then(|()| (plan.script)(probe));

    // A reset ends the last record, which may be waiting for more. It is no part of the case.
    drop(probe.power_cycle());
    let mut step = Step::new(Task::Unknown);
    step.records = recorder.take();
    step.records.pop();
    probe.clean_up();

    let findings = match &result {
        Err(Stop::Broken(happened)) => vec![Finding::broken(plan.rule, happened, vec![step.records.len()])],
        _ => Vec::new(),
    };
    let mut case = Case::with_findings(
        plan.name.clone(),
        findings,
        &Evidence { steps: vec![step], ..Evidence::default() },
    );
    case.steps.iter_mut().for_each(|phase| phase.heading.clone_from(&plan.name));
    if let Err(Stop::Skip(reason)) = result {
        case.skip(reason);
    }
    case.seconds = started.elapsed().as_secs_f64();
    case
}
