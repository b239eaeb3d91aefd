//! The cases in which a fault hits one exchange of a use or a move.

use std::sync::atomic::Ordering;

use srm_core::{Action, StatusWord};
use srm_daemon::{Cut, Effect};

use super::Plan;
use super::forgery::Forgery;
use super::point::{ApduPoint, PointCounter, ends_command, is_change};
use super::run::{CaseRun, Played};
use super::tamper::{ApduFault, StepFault};
use crate::check::rights::{SONG, accumulated, count, song};
use crate::referee::{Disturbance, Task};

const LATE_BY_MILLIS: u64 = 1500;
const ID: &str = "r";
pub(super) const REFUSAL: ApduFault = ApduFault::Reply(Effect::Status(StatusWord::MEMORY_FAILURE.0));

#[derive(Clone, Copy, PartialEq)]
enum Scenario {
    Use,
    /// The last use of some rights, with others at hand that must not pay as well.
    LastUse,
    Take,
    Give,
}

/// A fault, and where in a step it hits.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum PlannedFault {
    AtWrite { cut: Cut, stay_out: bool },
    AtApdu(ApduPoint, ApduFault),
}

/// A run with no fault in the step of interest, from which the faults are planned.
#[derive(Clone, Copy)]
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

    /// Puts the rights in their place, and returns the step that the fault is for.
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

    fn play(self, fault: &PlannedFault, run: &mut CaseRun) -> Played {
        let kills = ["kill", "overtaken"].contains(&fault.group());
        if kills && run.shared().is_kill_unseen.load(Ordering::SeqCst) {
            return Err(CaseRun::unseen_kill());
        }
        let task = self.prepare(run)?;
        fault.inject(run, task)?;
        match fault {
            // Before recovery too, the rights are usable in at most one place.
            PlannedFault::AtWrite { stay_out: true, .. } if self.is_move() => {
                run.disturb(Disturbance::NoCard, None);
                run.play(SONG, 30)?;
            }
            PlannedFault::AtApdu(_, ApduFault::Overtaken | ApduFault::Delayed) => {
                run.run(Task::Recover)?;
                run.run(Task::LateCommand)?;
            }
            _ => {}
        }
        self.conclude(run)
    }
}

impl PlannedFault {
    fn group(&self) -> &'static str {
        let cut = |stay_out: &bool| if *stay_out { "cut" } else { "bounce" };
        match self {
            Self::AtWrite { stay_out, .. } => cut(stay_out),
            Self::AtApdu(_, fault) => match fault {
                ApduFault::CutBefore { stay_out } | ApduFault::CutAfter { stay_out } => cut(stay_out),
                ApduFault::Reply(Effect::DropReply) => "lost",
                ApduFault::Reply(Effect::Delay(_)) => "late",
                ApduFault::Reply(_) => "refused",
                ApduFault::KillBefore | ApduFault::KillAfter => "kill",
                ApduFault::Overtaken => "overtaken",
                ApduFault::Delayed => "delayed",
                ApduFault::Forged(_) => "forged",
            },
        }
    }

    /// Its name within its group, where `apdu` names the APDU that it hits.
    fn name_with(&self, apdu: &str) -> String {
        match self {
            Self::AtWrite { cut, .. } => cut.to_string(),
            Self::AtApdu(_, ApduFault::CutBefore { .. } | ApduFault::KillBefore) => format!("before-{apdu}"),
            Self::AtApdu(_, ApduFault::CutAfter { .. } | ApduFault::KillAfter) => format!("after-{apdu}"),
            Self::AtApdu(_, ApduFault::Forged(Forgery::Unsealed)) => format!("{apdu}-unsealed"),
            Self::AtApdu(..) => apdu.into(),
        }
    }

    fn name(&self) -> String {
        self.name_with(&if let Self::AtApdu(point, _) = self { point.to_string() } else { String::new() })
    }

    fn in_words(&self) -> String {
        let point = self.name();
        match self.group() {
            "cut" => format!("the card loses power at {point}, and stays out"),
            "bounce" => format!("the card loses power at {point}, and comes straight back"),
            "lost" => format!("the reply to {point} is lost"),
            "late" => format!("the reply to {point} is late"),
            "refused" => format!("{point} is refused with 65 81"),
            "kill" => format!("the agent is killed at {point}"),
            "overtaken" => format!("the agent is killed, and {point} is held up on its way"),
            "delayed" => {
                format!("{point} is held up on its way, and the agent is told that the card lost power")
            }
            _ => format!("the refusal of {point} is forged into 90 00"),
        }
    }

    /// Runs `task` with the fault.
    pub(super) fn inject(&self, run: &mut CaseRun, task: Task) -> Played {
        let (disturbance, fault): (fn(String) -> Disturbance, _) = match self.clone() {
            Self::AtWrite { cut, stay_out } => (Disturbance::Fault, StepFault::Tear { cut, stay_out }),
            Self::AtApdu(point, fault @ ApduFault::Forged(_)) => {
                (Disturbance::Forgery, StepFault::At(point, fault))
            }
            Self::AtApdu(point, fault) => (Disturbance::Fault, StepFault::At(point, fault)),
        };
        run.disturb(disturbance(self.in_words()), Some(fault));
        run.run(task)
    }

    fn is_for_recovery(&self) -> bool {
        matches!(self, Self::AtWrite { stay_out: true, .. }) || ["lost", "refused"].contains(&self.group())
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

    /// Runs all that comes before the step of interest, and returns that.
    fn prepare(self, run: &mut CaseRun) -> Played<Task> {
        let task = self.scenario.prepare(run)?;
        let Some(cut) = self.first_cut else { return Ok(task) };
        PlannedFault::AtWrite { cut, stay_out: true }.inject(run, task)?;
        Ok(Task::Recover)
    }

    /// Runs the step of interest with no fault, and plans a case for each fault that fits it.
    pub(super) fn play(self, run: &mut CaseRun) -> Played<Vec<Plan>> {
        let task = self.prepare(run)?;
        run.run(task)?;
        let groups = self.groups();
        let mut plans = Vec::new();
        for (fault, numbered) in faults(run) {
            let group = format!("{}/{}", fault.group(), self.scenario.name());
            let prefix = match self.first_cut {
                None if groups.contains(&group) => format!("{group}/"),
                Some(_) if fault.is_for_recovery() => format!("{}/{}-", groups[0], fault.group()),
                _ => continue,
            };
            let name = prefix.clone() + &fault.name();
            let alias = prefix + &fault.name_with(&numbered);
            let plan = Plan::new(name, move |run| {
                if self.first_cut.is_none() {
                    return self.scenario.play(&fault, run);
                }
                let recovery = self.prepare(run)?;
                fault.inject(run, recovery)?;
                self.scenario.conclude(run)
            });
            plans.push(Plan { alias: Some(alias), ..plan });
        }
        Ok(plans)
    }
}

/// Every fault that fits the last step, by group. Each comes with its APDU's name by number, which also selects it.
fn faults(surveyed: &CaseRun) -> Vec<(PlannedFault, String)> {
    use ApduFault::{CutAfter, CutBefore, Delayed, Forged, KillAfter, KillBefore, Overtaken, Reply};
    let records = surveyed.evidence.steps.last().into_iter().flat_map(|step| &step.records);
    let exchanges = records.filter(|record| !record.reset).flat_map(|record| &record.exchanges);
    let apdus: Vec<_> = exchanges.map(|exchange| &exchange.command[..]).collect();
    let mut counter = PointCounter::default();
    let points: Vec<_> = apdus.iter().map(|apdu| counter.next(apdu).remove(0)).collect();

    let at = |fits: fn(&[u8]) -> bool, faults: &[ApduFault]| {
        let mut found = Vec::new();
        for index in (0..apdus.len()).filter(|index| fits(apdus[*index])) {
            for fault in faults {
                let numbered = match fault {
                    Reply(_) | Forged(_) => {
                        format!(
                            "command-{}",
                            apdus[..=index].iter().filter(|apdu| ends_command(apdu)).count()
                        )
                    }
                    _ => format!("apdu-{}", index + 1),
                };
                found.push((PlannedFault::AtApdu(points[index].clone(), *fault), numbered));
            }
        }
        found
    };
    let mut faults = Vec::new();
    for stay_out in [true, false] {
        faults.extend(at(|_| true, &[CutBefore { stay_out }, CutAfter { stay_out }]));
        faults.extend(
            Cut::all(0, surveyed.writes).map(|cut| (PlannedFault::AtWrite { cut, stay_out }, String::new())),
        );
    }
    faults.extend(at(ends_command, &[Reply(Effect::DropReply)]));
    faults.extend(at(is_change, &[Reply(Effect::Delay(LATE_BY_MILLIS))]));
    faults.extend(at(ends_command, &[REFUSAL]));
    faults.extend(at(|_| true, &[KillBefore, KillAfter]));
    for fault in [Overtaken, Delayed, Forged(Forgery::Sealed), Forged(Forgery::Unsealed)] {
        faults.extend(at(is_change, &[fault]));
    }
    faults
}
