use srm_client::WriteMoment;
use srm_client::link::Link;
use srm_core::message::{Bundle, Change, Request};
use srm_core::reply::{Outcome, Reply};
use srm_lab::sweep::{CONTENT, OwnAgent, Report, Rig, Step, Subject, Sweep};

use super::*;

#[test]
fn our_agent_keeps_the_promises_at_every_cut_and_every_second_cut() {
    let report = Sweep::default().run(OwnAgent::new, |_, _| ()).unwrap();
    assert_eq!(
        report.failures().map(|run| (&run.scenario, run.cut_names(), &run.failure)).collect::<Vec<_>>(),
        []
    );
    for runs in report.scenarios() {
        assert!(runs.iter().any(|run| run.completed), "{}", runs[0].scenario);
        assert!(runs.iter().any(|run| !run.completed), "{}", runs[0].scenario);
        assert!(runs.iter().filter(|run| run.cuts.len() == 2).count() > 100, "{}", runs[0].scenario);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    None,
    DeletesBeforeConfirmation,
    RetriesBlindly,
    ReenablesWithoutAsking,
}

/// A small agent that can install, consume and move to the card, with one flaw.
struct Simple {
    flaw: Flaw,
    /// Its durable state: the rights, and the operation that is moving them.
    stored: Option<(Esf, Option<OperationId>)>,
}

impl Simple {
    fn write(&mut self, rig: &Rig, next: Option<(Esf, Option<OperationId>)>) -> Result<(), Error> {
        let pass = |moment| if rig.survives(moment) { Ok(()) } else { Err(Error::NoCard) };
        pass(WriteMoment::Before)?;
        self.stored = next;
        pass(WriteMoment::After)
    }

    fn step(&mut self, step: &Step, link: &mut Link, rig: &Rig) -> Result<(), Error> {
        let fresh = || OperationId(Random::system().array());
        let usage = Usage::new(CONTENT, Action::Play, Clock::system().now());
        let bundle = |esf: &Esf| Bundle { verified: false, esfs: vec![esf.clone()] };
        let consume = || {
            Request::Change(
                fresh(),
                Change::Consume { handle: Handle(1), usage: usage.clone(), rendering: 0 },
            )
        };
        match (step, self.stored.clone()) {
            (Step::Install(rights, Place::Device), _) => {
                self.write(rig, Some((rights.esfs()[0].clone(), None)))
            }
            (Step::Install(rights, _), _) => {
                link.request(&Request::Change(fresh(), Change::Install(bundle(&rights.esfs()[0])))).map(drop)
            }
            (Step::Consume(_), Some((esf, _))) => {
                self.write(rig, Some((rules::charge(&esf, &rules::decide(&esf, &usage)?, 0), None)))
            }
            (Step::Consume(_), None) if self.flaw == Flaw::RetriesBlindly => {
                // Below the link, which would have asked the card what became of the first try.
                let mut transport = rig.transport();
                let mut attempt = || {
                    srm_client::link::select(&mut transport)
                        .and_then(|_| {
                            srm_client::link::exchange(
                                &mut transport,
                                &mut None,
                                &consume().to_command()?,
                                true,
                            )
                        })
                        .inspect_err(|_| drop(srm_client::transport::Transport::reset(&mut transport)))
                };
                attempt().or_else(|_| attempt()).map(drop)
            }
            (Step::Consume(_), None) => link.request(&consume()).map(drop),
            (Step::Move(..), Some((esf, _))) => {
                let operation = fresh();
                self.write(
                    rig,
                    (self.flaw != Flaw::DeletesBeforeConfirmation).then(|| (esf.clone(), Some(operation))),
                )?;
                link.request(&Request::Change(operation, Change::MoveIn(bundle(&esf))))?;
                self.write(rig, None)
            }
            _ => Err(Error::NoCard),
        }
    }
}

impl Subject for Simple {
    fn perform(&mut self, steps: &[Step], rig: &Rig) -> Result<(), Error> {
        let settings = FIXTURE.settings();
        let mut link = Link::new(rig.transport(), settings.identity, settings.trust, Clock::system());
        if let Some((esf, Some(operation))) = self.stored.clone() {
            let arrived = self.flaw != Flaw::ReenablesWithoutAsking
                && matches!(
                    link.request(&Request::Outcome { operation, cancel: true })?,
                    Reply::Outcome(Outcome::Done(_))
                );
            self.write(rig, (!arrived).then_some((esf, None)))?;
        }
        steps.iter().try_for_each(|step| self.step(step, &mut link, rig))
    }

    fn usable(&mut self) -> Result<Vec<Esf>, Error> {
        Ok(self.stored.iter().filter(|(_, moving)| moving.is_none()).map(|(esf, _)| esf.clone()).collect())
    }
}

fn sweep(flaw: Flaw, only: Option<&srm_lab::sweep::Run>) -> Report {
    let mut sweep = Sweep::default();
    sweep.scenarios.retain(|scenario| {
        only.map_or(["use-count", "move-to-card"].contains(&scenario.name()), |run| {
            run.scenario == scenario.name()
        })
    });
    sweep.secure = false;
    sweep.only = only.map(|run| run.cut_names().split(',').map(|point| point.parse().unwrap()).collect());
    sweep.run(|_| Ok(Simple { flaw, stored: None }), |_, _| ()).unwrap()
}

#[test]
fn the_sweep_catches_each_wrong_agent_and_its_cut_reproduces_the_failure() {
    assert_eq!(sweep(Flaw::None, None).failures().count(), 0);
    for (flaw, verdict) in [
        (Flaw::DeletesBeforeConfirmation, "the rights are lost"),
        (Flaw::RetriesBlindly, "the rights are miscounted: 3 left"),
        (Flaw::ReenablesWithoutAsking, "the rights are duplicated"),
    ] {
        let report = sweep(flaw, None);
        let failed = report.failures().next().expect(verdict);
        assert!(failed.failure.as_ref().unwrap().starts_with(verdict), "{:?}", failed.failure);
        assert_eq!(sweep(flaw, Some(failed)).runs[0].failure, failed.failure);
        assert!(report.to_html().contains("class=\"cell failed\" href"));
    }
}
