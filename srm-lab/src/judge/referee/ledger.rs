//! Follows the steps, keeps account of what the device should hold, and judges each act once it is settled.

use std::collections::{BTreeMap, BTreeSet};

use srm_core::message::Change;
use srm_core::reply::{Entry, Hold};
use srm_core::{Esf, Printable, RoId};

use super::calls::Call;
use super::{Disturbance, Ending, Evidence, Finding, Rule, Step, Task, rules, state};

/// Rights that the device has, or may have.
pub(super) struct Held {
    pub esfs: Vec<Esf>,
    /// Whether their move is yet to be settled.
    pub is_moving: bool,
    /// Whether the device has shown that it has them, by a use.
    pub is_proved: bool,
}

pub(super) struct Ledger<'a> {
    pub evidence: &'a Evidence,
    pub calls: &'a [Call<'a>],
    pub held: BTreeMap<RoId, Held>,
    /// The states of rights that a move has left on the card, or put there.
    pub left_on_card: Vec<Esf>,
    /// Whether a use was paid for and not rendered. The agent may claim it later.
    pub has_credit: bool,
    pub findings: Vec<Finding>,
}

/// A use, a move or an unknown command, with the recovery that followed.
pub(super) struct Act<'a> {
    pub step: &'a Step,
    pub steps: std::ops::RangeInclusive<usize>,
    pub before: &'a [Entry],
    pub after: &'a [Entry],
}

pub(super) fn judge<'a>(evidence: &'a Evidence, calls: &'a [Call<'a>]) -> Vec<Finding> {
    let mut ledger = Ledger {
        evidence,
        calls,
        held: BTreeMap::new(),
        left_on_card: Vec::new(),
        has_credit: false,
        findings: Vec::new(),
    };
    let mut open = None;
    for (index, step) in evidence.steps.iter().enumerate() {
        ledger.check_ending(index, step);
        match &step.task {
            Task::Use { .. } if step.disturbance == Disturbance::NoCard => {
                ledger.use_without_card(index, step)
            }
            Task::Take(_) | Task::Give(_) | Task::Use { .. } | Task::Unknown => {
                ledger.begin_move(step);
                open = Some(index);
            }
            Task::Recover | Task::UnknownRecovery | Task::LateCommand => {}
        }
        let next = evidence.steps.get(index + 1);
        let goes_on = next.is_some_and(|next| {
            matches!(next.task, Task::UnknownRecovery | Task::LateCommand)
                || next.task == Task::Recover && !step.is_calm()
                || next.disturbance == Disturbance::NoCard
        });
        if let Some(first) = open.take_if(|_| !goes_on && step.task != Task::LateCommand) {
            ledger.settle(first, index);
        }
    }
    ledger.findings
}

impl<'a> Ledger<'a> {
    pub(super) fn report(&mut self, rule: &'static Rule, happened: String, act: &Act) {
        let follows_from_belief =
            [rules::NOT_PAID, rules::FALSE_SUCCESS, rules::LOCK_LEFT, rules::MOVE_LEFT].contains(&rule);
        if matches!(act.step.disturbance, Disturbance::Forgery(_))
            && act.step.exit() == Some(0)
            && follows_from_belief
        {
            let happened = format!(
                "a refusal was forged into 90 00 with no right MAC, and {} reported success",
                act.step.task
            );
            self.findings.push(Finding::broken(rules::TRUSTED_BAD_CARD, happened, self.exchanges(act)));
        }
        self.findings.push(Finding::broken(rule, happened, self.exchanges(act)));
    }

    pub(super) fn advise(&mut self, rule: &'static Rule, happened: String, act: &Act) {
        self.findings.push(Finding::advice(rule, happened, self.exchanges(act)));
    }

    /// The changes that an act sent, or else its last exchange.
    pub(super) fn exchanges(&self, act: &Act) -> Vec<usize> {
        let calls = || self.calls.iter().filter(|call| act.steps.contains(&call.step));
        let changes: Vec<_> =
            calls().filter(|call| call.change().is_some()).map(|call| call.number).collect();
        if changes.is_empty() {
            calls().next_back().map(|call| call.number).into_iter().collect()
        } else {
            changes
        }
    }

    /// How many different operations may have paid for the act.
    pub(super) fn tries_to_pay(&self, act: &Act) -> usize {
        let calls = self.calls.iter().filter(|call| act.steps.contains(&call.step) && !call.is_refused());
        let paying = calls
            .filter_map(Call::change)
            .filter(|(_, change)| matches!(change, Change::Consume { .. } | Change::Lock(_)));
        paying.map(|(operation, _)| operation).collect::<BTreeSet<_>>().len()
    }

    pub(super) fn is_others(&self, entry: &Entry) -> bool {
        matches!(entry.hold, Hold::Locked { device, .. } | Hold::Moving { device, .. } if self.evidence.other_devices.contains(&device))
    }

    fn check_ending(&mut self, index: usize, step: &Step) {
        let Some(ending) = step.ending else { return };
        let follows_contract = !step.task.words().is_empty();
        let rule = match ending {
            Ending::TimedOut => rules::HANG,
            Ending::Signal(_) => rules::CRASH,
            // This is how a shell reports a signal.
            Ending::Exit(129..=159) => rules::CRASH,
            Ending::Exit(code) if follows_contract && !(0..=3).contains(&code) => rules::CRASH,
            Ending::Exit(2) if matches!(step.task, Task::Use { action: srm_core::Action::Play, .. }) => {
                rules::BAD_REPORT
            }
            Ending::Exit(1 | 3) if step.task == Task::Recover && step.is_calm() => rules::GAVE_UP,
            _ => return,
        };
        let last = self.calls.iter().rfind(|call| call.step == index).map(|call| call.number);
        self.findings.push(Finding::broken(
            rule,
            format!("{} {ending}{}", step.task, last_words(step)),
            Vec::from_iter(last),
        ));
    }

    fn settle(&mut self, first: usize, last: usize) {
        let steps = &self.evidence.steps;
        let Some((before, after)) = steps[first].before.as_deref().zip(steps[last].after.as_deref()) else {
            return;
        };
        let act = Act { step: &steps[first], steps: first..=last, before, after };
        let has_ended = matches!(act.step.ending, Some(Ending::Exit(0 | 1 | 3) | Ending::Killed));
        let is_recovered = steps[last].is_calm() && steps[last].exit().is_some_and(|code| code != 2);
        let is_free = if is_recovered {
            self.check_holds(&act)
        } else {
            !after.iter().any(|entry| self.is_left(&act, entry))
        };
        match &act.step.task {
            Task::Unknown => self.compare_with_uncut(&act),
            Task::Use { .. } if has_ended => self.judge_use(&act, is_free),
            Task::Take(_) if self.has_trusted_a_bad_card(&act) => {}
            Task::Take(id) | Task::Give(id) if has_ended && is_recovered && is_free => {
                self.judge_move(&act, id)
            }
            _ => {}
        }
    }

    fn is_left(&self, act: &Act, entry: &Entry) -> bool {
        let was_so = act.before.iter().any(|old| old.handle == entry.handle && old.hold == entry.hold);
        entry.hold != Hold::Free && !self.is_others(entry) && !was_so
    }

    /// Says whether the act has left nothing held.
    fn check_holds(&mut self, act: &Act) -> bool {
        let Some(entry) = act.after.iter().find(|entry| self.is_left(act, entry)) else { return true };
        let id = &entry.esf.id;
        let is_lock = matches!(entry.hold, Hold::Locked { .. });
        let held = if is_lock { "locked" } else { "disabled by a move" };
        let last = &self.evidence.steps[*act.steps.end()];
        if self.has_landed_late(act) {
            let happened = format!(
                "a command that was on its way landed after recovery, and {id} stays {held} for good"
            );
            // The protocol page prescribes the fence for moves, and only recommends it for locks.
            self.findings.push(Finding {
                is_advice: is_lock,
                ..Finding::broken(rules::UNDO_WITHOUT_FENCE, happened, self.exchanges(act))
            });
        } else {
            let rule = if is_lock { rules::LOCK_LEFT } else { rules::MOVE_LEFT };
            self.report(rule, format!("after {}, {id} is still {held}", last.task), act);
        }
        false
    }

    /// Whether a command that was held up changed a card that recovery had left in order.
    pub(super) fn has_landed_late(&self, act: &Act) -> bool {
        let late = self.evidence.steps[act.steps.clone()].iter().find(|step| step.task == Task::LateCommand);
        late.is_some_and(|late| {
            late.before != late.after && !late.before.iter().flatten().any(|entry| self.is_left(act, entry))
        })
    }

    fn compare_with_uncut(&mut self, act: &Act) {
        let Some(uncut) = &self.evidence.uncut else { return };
        let mut spent = [(0, 0); 2];
        let mut example = None;
        for old in act.before {
            let states =
                [uncut, act.after].map(|entries| entries.iter().find(|entry| entry.handle == old.handle));
            let [Some(without), Some(with)] = states else { continue };
            for (total, new) in spent.iter_mut().zip([without, with]) {
                total.0 += state::balance(&old.esf).0.saturating_sub(state::balance(&new.esf).0);
                total.1 += state::balance(&old.esf).1.saturating_sub(state::balance(&new.esf).1);
            }
            if !state::follows(&with.esf, &without.esf) {
                example = Some((without, with));
            }
        }
        // An agent that meters real time takes longer when it is cut.
        let slack: u64 =
            self.evidence.steps[act.steps.clone()].iter().map(|step| step.took.as_secs() + 1).sum();
        let [without, with] = spent;
        if let Some((uncut, cut)) = example.filter(|_| with.0 > without.0 || with.1 > without.1 + slack) {
            let happened = format!(
                "it costs more than with no cut: {} is left with {}, and not {}",
                cut.esf.id,
                state::terms(&cut.esf),
                state::terms(&uncut.esf)
            );
            self.report(rules::PAID_TWICE, happened, act);
        }
    }
}

/// The last line that the agent wrote to standard error, to follow a sentence.
pub(crate) fn last_words(step: &Step) -> String {
    let line = step.errors.lines().rfind(|line| !line.trim().is_empty());
    line.map(|line| format!(": {}", Printable(&line.chars().take(200).collect::<String>())))
        .unwrap_or_default()
}
