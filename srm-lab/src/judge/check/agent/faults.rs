//! The cases in which one exchange of a use or a move is hit by a fault.

use srm_core::apdu::Class;
use srm_core::{Action, StatusWord};
use srm_daemon::{Control, Cut, Effect, Fault};

use super::Plan;
use super::run::{CaseRun, Played, Stop};
use super::tamper::{FORGED_REFUSAL, Forgery, WireFault, is_change};
use crate::check::rights::{SONG, accumulated, count, song};
use crate::referee::{Disturbance, Ending, Task};

const LATE_BY_MILLIS: u64 = 1500;
const ID: &str = "r";

#[derive(Clone, Copy, PartialEq)]
enum Scenario {
    Use,
    /// The last use of some rights, with others at hand that must not pay as well.
    LastUse,
    Take,
    Give,
}

#[derive(Clone, Copy)]
enum ExchangeFault {
    Cut(Cut),
    Bounce(Cut),
    /// The effect hits that command, where a chain counts as one.
    Reply(Effect, u64),
    KillBefore(u64),
    KillAfter(u64),
    Overtaken(u64),
    Delayed(u64),
    /// That command is refused, and the refusal is made to read as success.
    Forged(Forgery, u64),
}

/// A run with no fault in the step of interest, from which the faults are planned.
pub(super) struct Survey {
    scenario: Scenario,
    /// With a cut, the step of interest is the recovery from it.
    first_cut: Option<Cut>,
    is_secure: bool,
}

pub(super) fn surveys(is_secure: bool) -> Vec<Survey> {
    use Scenario::{Give, LastUse, Take, Use};
    let acts = [Use, LastUse, Take, Give].map(|scenario| Survey { scenario, first_cut: None, is_secure });
    let cuts = [
        (Use, Cut::AfterWrite(1)),
        (Take, Cut::AfterWrite(1)),
        (Take, Cut::BeforeWrite(2)),
        (Give, Cut::BeforeWrite(1)),
        (Give, Cut::AfterWrite(1)),
    ];
    acts.into_iter()
        .chain(cuts.map(|(scenario, cut)| Survey { scenario, first_cut: Some(cut), is_secure }))
        .collect()
}

impl Scenario {
    fn name(self) -> &'static str {
        match self {
            Self::Use => "use",
            Self::LastUse => "last-use",
            Self::Take => "take",
            Self::Give => "give",
        }
    }

    /// Sets the stage, and returns the step to be hit by a fault.
    fn prepare(self, run: &mut CaseRun) -> Played<Task> {
        run.insert(match self {
            Self::Use => vec![song(ID, vec![count(5, 5), accumulated("PT1H")])],
            Self::LastUse => vec![song(ID, vec![count(5, 1)]), song("spare", vec![count(5, 5)])],
            Self::Take | Self::Give => vec![song(ID, vec![count(5, 4)])],
        })?;
        if self == Self::Give {
            run.run(Task::Take(ID.into()))?;
        }
        Ok(match self {
            Self::Use | Self::LastUse => run.using(SONG, Action::Play, 30),
            Self::Take => Task::Take(ID.into()),
            Self::Give => Task::Give(ID.into()),
        })
    }

    fn is_move(self) -> bool {
        matches!(self, Self::Take | Self::Give)
    }

    /// Recovers, and lets a further use show where the rights are.
    fn conclude(self, run: &mut CaseRun) -> Played {
        run.recover()?;
        if self.is_move() {
            run.withdraw(&ID.into())?;
        }
        run.play(SONG, 30)
    }
}

impl ExchangeFault {
    /// Its group, and its place in that.
    fn name(self) -> (&'static str, String) {
        match self {
            Self::Cut(cut) => ("cut", cut.to_string()),
            Self::Bounce(cut) => ("bounce", cut.to_string()),
            Self::Reply(Effect::DropReply, number) => ("lost", format!("command-{number}")),
            Self::Reply(Effect::Delay(_), number) => ("late", format!("command-{number}")),
            Self::Reply(_, number) => ("refused", format!("command-{number}")),
            Self::KillBefore(number) => ("kill", format!("before-apdu-{number}")),
            Self::KillAfter(number) => ("kill", format!("after-apdu-{number}")),
            Self::Overtaken(number) => ("overtaken", format!("apdu-{number}")),
            Self::Delayed(number) => ("delayed", format!("apdu-{number}")),
            Self::Forged(Forgery::Sealed, number) => ("forged", format!("command-{number}")),
            Self::Forged(Forgery::Unsealed, number) => ("forged", format!("command-{number}-unsealed")),
        }
    }

    /// Runs `task` with the fault.
    fn inject(self, run: &mut CaseRun, task: Task) -> Played {
        let fault = |effect, number| {
            let mut fault = Fault::new(effect);
            fault.occurrence = Some(number);
            Control::Fault(fault)
        };
        let (control, fault) = match self {
            Self::Cut(cut) => (Control::Tear { cut, stay_out: true }, WireFault::None),
            Self::Bounce(cut) => (Control::Tear { cut, stay_out: false }, WireFault::None),
            Self::Reply(effect, number) => (fault(effect, number), WireFault::None),
            Self::Forged(forgery, number) => {
                (fault(Effect::Status(FORGED_REFUSAL.0), number), WireFault::Forge(forgery))
            }
            Self::Delayed(number) => (Control::Clear, WireFault::Delay(number)),
            Self::KillBefore(number) => (Control::Clear, WireFault::KillBefore(number)),
            Self::KillAfter(number) => (Control::Clear, WireFault::KillAfter(number)),
            Self::Overtaken(number) => (Control::Clear, WireFault::HoldUp(number)),
        };
        run.card().control(Control::Clear)?;
        run.card().control(control)?;
        let (group, point) = self.name();
        let disturbance = match self {
            Self::Forged(..) => {
                Disturbance::Forgery(format!("{group}: the refusal of {point} reads as 90 00"))
            }
            _ => Disturbance::Fault(format!("{group}: {point}")),
        };
        run.disturb(disturbance, fault);
        run.run(task)?;
        let was_reached = match self {
            Self::Cut(_) | Self::Bounce(_) => run.counts.last().is_some_and(|counts| counts.torn),
            Self::Delayed(_) => run.tamper().holds_a_command(),
            Self::Reply(_, number) | Self::Forged(_, number) => {
                run.counts.last().is_some_and(|counts| counts.apdus >= number)
            }
            _ => run.evidence().steps.last().is_some_and(|step| step.ending == Some(Ending::Killed)),
        };
        if was_reached {
            Ok(())
        } else {
            Err(Stop::Skip("this time the agent never got to that point".into()))
        }
    }

    fn play(self, scenario: Scenario, run: &mut CaseRun) -> Played {
        let task = scenario.prepare(run)?;
        self.inject(run, task)?;
        match self {
            // Before recovery too, the rights are usable in at most one place.
            Self::Cut(Cut::BeforeWrite(_) | Cut::AfterWrite(_)) if scenario.is_move() => {
                run.disturb(Disturbance::NoCard, WireFault::None);
                run.play(SONG, 30)?;
            }
            Self::Overtaken(_) | Self::Delayed(_) => {
                run.run(Task::Recover)?;
                run.run(Task::LateCommand)?;
            }
            _ => {}
        }
        scenario.conclude(run)
    }
}

impl Survey {
    pub(super) fn groups(&self) -> Vec<String> {
        let scenario = self.scenario.name();
        let kinds: &[&str] = match (self.first_cut, self.scenario) {
            (Some(cut), _) => return vec![format!("recovery/{scenario}/{cut}")],
            (None, Scenario::LastUse) => &["bounce", "lost"],
            (None, _) => {
                &["cut", "bounce", "lost", "late", "refused", "kill", "overtaken", "delayed", "forged"]
            }
        };
        let fitting = kinds.iter().filter(|kind| self.is_secure || **kind != "forged");
        fitting.map(|kind| format!("{kind}/{scenario}")).collect()
    }

    pub(super) fn plan(&self) -> Plan {
        let Self { scenario, first_cut, .. } = *self;
        Plan::new("", move |run| {
            let task = scenario.prepare(run)?;
            let Some(cut) = first_cut else { return run.run(task) };
            ExchangeFault::Cut(cut).inject(run, task)?;
            run.recover()
        })
    }

    /// `surveyed` has played [`Survey::plan`].
    pub(super) fn plans(&self, surveyed: &CaseRun) -> Vec<Plan> {
        let Self { scenario, first_cut, .. } = *self;
        let groups = self.groups();
        let mut plans = Vec::new();
        for fault in faults(surveyed) {
            let (kind, point) = fault.name();
            let group = format!("{kind}/{}", scenario.name());
            match first_cut {
                None if groups.contains(&group) => {
                    plans.push(Plan::new(format!("{group}/{point}"), move |run| fault.play(scenario, run)));
                }
                Some(cut) if is_for_recovery(fault) => {
                    plans.push(Plan::new(format!("{}/{kind}-{point}", groups[0]), move |run| {
                        let task = scenario.prepare(run)?;
                        ExchangeFault::Cut(cut).inject(run, task)?;
                        run.card().control(Control::Insert)?;
                        fault.inject(run, Task::Recover)?;
                        scenario.conclude(run)
                    }));
                }
                _ => {}
            }
        }
        plans
    }
}

fn is_for_recovery(fault: ExchangeFault) -> bool {
    matches!(
        fault,
        ExchangeFault::Cut(Cut::BeforeWrite(_) | Cut::AfterWrite(_))
            | ExchangeFault::Reply(Effect::Status(_) | Effect::DropReply, _)
    )
}

/// Every fault that fits the last step of `surveyed`, by group.
fn faults(surveyed: &CaseRun) -> Vec<ExchangeFault> {
    let Some((step, counts)) = surveyed.evidence().steps.last().zip(surveyed.counts.last()) else {
        return Vec::new();
    };
    let exchanges = step.records.iter().filter(|record| !record.reset).flat_map(|record| &record.exchanges);
    let apdus: Vec<_> = exchanges.map(|exchange| &exchange.command[..]).collect();
    let commands: Vec<_> =
        apdus.iter().filter(|apdu| Class::of(apdu).is_some_and(|class| !class.is_chained())).collect();
    let changes = || (1..).zip(&apdus).filter(|(_, apdu)| is_change(apdu)).map(|(number, _)| number);

    let cuts = Cut::all(counts.apdus, counts.writes);
    let each_command =
        |effect| (1..).zip(&commands).map(move |(number, _)| ExchangeFault::Reply(effect, number));
    let changing = || (1..).zip(&commands).filter(|(_, apdu)| is_change(apdu)).map(|(number, _)| number);

    let mut faults: Vec<_> = cuts.clone().map(ExchangeFault::Cut).collect();
    faults.extend(cuts.map(ExchangeFault::Bounce));
    faults.extend(each_command(Effect::DropReply));
    faults.extend(changing().map(|number| ExchangeFault::Reply(Effect::Delay(LATE_BY_MILLIS), number)));
    faults.extend(each_command(Effect::Status(StatusWord::MEMORY_FAILURE.0)));
    faults.extend(
        (1..=counts.apdus)
            .flat_map(|number| [ExchangeFault::KillBefore(number), ExchangeFault::KillAfter(number)]),
    );
    faults.extend(changes().map(ExchangeFault::Overtaken));
    faults.extend(changes().map(ExchangeFault::Delayed));
    for forgery in [Forgery::Sealed, Forgery::Unsealed] {
        faults.extend(changing().map(|number| ExchangeFault::Forged(forgery, number)));
    }
    faults
}
