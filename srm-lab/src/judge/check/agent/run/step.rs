//! One step of a case: runs the agent, records what it did, and decides whether the case goes on.

use std::sync::atomic::Ordering;

use srm_core::Action;
use srm_daemon::Control;

use super::{CaseRun, Played, Stop};
use crate::error::Error;
use crate::judge::check::agent::tamper::StepFault;
use crate::judge::check::agent::variation::Variation;
use crate::referee::{Disturbance, Ending, Finding, Step, Task, judge, rules};

/// A case is judged after each of its first steps, up to this many. After that it is judged only when its length has
/// doubled, because each judgement starts again from the first step.
const STEPS_JUDGED_AT_ONCE: usize = 8;

impl CaseRun<'_, '_> {
    /// Runs the agent once. A card that a cut has left out is put back first.
    pub(crate) fn run(&mut self, task: Task) -> Played {
        let (disturbance, fault) = std::mem::replace(&mut self.next, (Disturbance::None, None));
        // The agent has already said that it does not offer this. Asking again would make each case wait for the
        // reader.
        if let Some(offer) =
            offer_of(&task).filter(|offer| self.shared().offers.lock().get(offer) == Some(&false))
        {
            return if self.is_lenient { Ok(()) } else { Err(not_offered(&offer)) };
        }
        let mut step = Step::new(task);
        step.disturbance = disturbance;
        step.card = self.present;
        step.at = Some(self.now);
        step.zone.clone_from(&self.zone);
        if self.evidence.steps.is_empty() {
            self.equip_device()?;
        }
        self.rig.set_up(&step)?;
        self.place_card(step.disturbance != Disturbance::NoCard)?;

        step.before = Some(self.entries()?);
        let has_fault = fault.is_some();
        self.card().control(match fault {
            Some(StepFault::Tear { cut, stay_out }) => Control::Tear { cut, stay_out },
            _ => Control::Clear,
        })?;
        self.rig.tamper.begin_step(fault, self.rig.kill(&step));
        let ran = if step.task == Task::LateCommand {
            self.rig.tamper.deliver_held_command();
            Ok(())
        } else {
            self.rig.run_agent(&mut step)
        };
        let report = self.rig.tamper.finish_step();
        let is_dead = report.kill.transpose()?;
        ran?;
        let status = self.card().status()?;
        self.card().control(Control::Clear)?;
        self.writes = status.writes;
        step.before = report.raced.transpose()?.or(step.before);
        step.records = report.records;
        if let Some((number, reason)) = report.unheard {
            mark_unheard(&mut step, number, reason);
        }
        self.rig.add_frames(&mut step)?;
        step.after = Some(self.entries()?);
        self.rig.record(&step)?;
        self.check_reach(&step, report.apdus)?;
        if let (Some(offer), Some(code)) = (offer_of(&step.task), step.exit()) {
            self.shared().offers.lock().entry(offer).or_insert(code != 2);
        }
        if report.is_looping {
            return Err(self.stop_loop(step));
        }

        let was_applied = report.was_applied || status.torn;
        if is_dead == Some(false) {
            self.shared().is_kill_unseen.store(true, Ordering::SeqCst);
            return Err(Self::unseen_kill());
        }
        let was_missed = match step.disturbance {
            Disturbance::BadCard(_) if !has_fault => report.apdus == 0,
            Disturbance::None
            | Disturbance::Fault(_)
            | Disturbance::NoCard
            | Disturbance::Race
            | Disturbance::BadCard(_)
            | Disturbance::BadAnswers(_)
            | Disturbance::Forgery(_) => has_fault && !was_applied,
        };
        if was_missed {
            step.disturbance = Disturbance::None;
        }
        self.story.tell_step(&step);
        self.evidence.steps.push(step);
        self.may_go_on()?;
        if was_missed && !self.is_lenient {
            return Err(Stop::Missed);
        }
        Ok(())
    }

    fn stop_loop(&mut self, mut step: Step) -> Stop {
        step.disturbance = Disturbance::Fault("the suite has switched the card off".into());
        let happened = format!(
            "{} sent {} commands and went on, so the suite switched the card off",
            step.task,
            step.records.len()
        );
        let finding = Finding::broken(rules::HANG, happened, Vec::new());
        self.findings.push(finding.with_fix("Bound the loop that sends the last of these commands."));
        self.story.tell_step(&step);
        self.evidence.steps.push(step);
        Stop::Early
    }

    fn equip_device(&mut self) -> Played {
        self.rig.set_device(self.setting.other_device()?)?;
        if self.setting.has(Variation::ListOnDevice) {
            self.rig.give_list(self.setting.harmless_list(1)?.to_pem())?;
        }
        Ok(())
    }

    pub(crate) fn unseen_kill() -> Stop {
        Stop::Skip("the agent cannot be seen to die with its command; say how to kill it with --kill".into())
    }

    pub(crate) fn place_card(&mut self, is_wanted: bool) -> Played {
        if self.card().status()?.inserted != is_wanted {
            self.card().control(if is_wanted { Control::Insert } else { Control::Eject })?;
            self.rig.tamper.show(is_wanted);
        }
        Ok(self.rig.wait_for_reader()?)
    }

    /// Checks that the agent has reached the card. If it has never sent an APDU, its exit status says nothing about how
    /// it handles rights.
    fn check_reach(&self, step: &Step, apdus: u64) -> Played {
        // A driver whose frames the reader refuses has been reached, and is at fault.
        let mut frames = step.records.iter().flat_map(|record| &record.frames);
        let reaches = apdus > 0 || frames.any(|frame| frame.refusal.is_some());
        let has_reached = self.shared().has_reached_card.fetch_or(reaches, Ordering::SeqCst) || reaches;
        let needs_card =
            matches!(step.task, Task::Use { .. } | Task::Take(_)) && step.disturbance != Disturbance::NoCard;
        match step.ending {
            Some(ending) if needs_card && !has_reached && ending != Ending::Exit(2) => {
                Err(Error::Rig(format!(
                    "the agent never reached the card: {} sent no APDU, and {ending}{}",
                    step.task,
                    step.last_words()
                ))
                .into())
            }
            _ => Ok(()),
        }
    }

    fn has_failed(&self) -> bool {
        judge(&self.evidence).iter().any(|finding| !finding.is_advice)
    }

    fn may_go_on(&self) -> Played {
        let steps = &self.evidence.steps;
        let Some(step) = steps.last() else { return Ok(()) };
        if step.ending == Some(Ending::Exit(2)) && !self.is_lenient {
            return Err(not_offered(&offer_of(&step.task).unwrap_or_else(|| Action::Play.to_string())));
        }
        let is_sound = matches!(step.ending, None | Some(Ending::Exit(0..=3) | Ending::Killed));
        let is_due = steps.len() <= STEPS_JUDGED_AT_ONCE || steps.len().is_power_of_two();
        // What a forgery has done shows only in the step after it.
        let is_settled = !matches!(step.disturbance, Disturbance::Forgery(_));
        if !is_sound || is_due && is_settled && self.has_failed() {
            return Err(Stop::Early);
        }
        Ok(())
    }
}

/// The verb or the action that the task needs, unless every agent must offer it.
fn offer_of(task: &Task) -> Option<String> {
    match task {
        Task::Use { action: Action::Play, .. } => None,
        Task::Use { action, .. } => Some(action.to_string()),
        Task::Recover
        | Task::Take(_)
        | Task::Give(_)
        | Task::Convert { .. }
        | Task::LateCommand
        | Task::Unknown
        | Task::UnknownRecovery => task.words().into_iter().next(),
    }
}

fn not_offered(offer: &str) -> Stop {
    Stop::Skip(format!("the agent does not offer `{offer}`"))
}

/// The card has answered the step's APDU of this number, but the agent did not get that answer.
fn mark_unheard(step: &mut Step, number: u64, reason: &str) {
    let records = step.records.iter_mut().filter(|record| !record.reset);
    let mut exchanges: Vec<_> = records.flat_map(|record| &mut record.exchanges).collect();
    exchanges.sort_by_key(|exchange| exchange.start);
    if let Some((_, exchange)) = (1..).zip(exchanges).find(|(own, _)| *own == number) {
        exchange.failure = Some(reason.into());
    }
}
