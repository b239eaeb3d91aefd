//! Judges a move by where the rights are once it is settled.

use srm_core::reply::{Entry, Hold};
use srm_core::{Esf, RoId, StatusWord};

use super::ledger::{Act, Held, Ledger, last_words};
use super::{Step, Task, rules, state};

fn esfs_of(entries: &[Entry], id: &RoId) -> Vec<Esf> {
    entries.iter().filter(|entry| entry.esf.id == *id).map(|entry| entry.esf.clone()).collect()
}

impl Ledger<'_> {
    /// From now until the move is settled, the rights may be on the device or not.
    pub(super) fn begin_move(&mut self, step: &Step) {
        let before = step.before.as_deref().unwrap_or_default();
        match &step.task {
            Task::Take(id) if before.iter().all(|entry| entry.esf.id != *id || entry.hold == Hold::Free) => {
                let esfs = esfs_of(before, id);
                if !esfs.is_empty() {
                    self.held.insert(id.clone(), Held { esfs, is_moving: true, is_proved: false });
                }
            }
            Task::Give(id) => self.held.get_mut(id).into_iter().for_each(|held| held.is_moving = true),
            _ => {}
        }
    }

    pub(super) fn judge_move(&mut self, act: &Act, id: &RoId) {
        let is_take = matches!(act.step.task, Task::Take(_));
        let is_reported_done = act.step.exit() == Some(0);
        let on_card = esfs_of(act.after, id);
        let Some(mut held) = self.held.remove(id) else {
            if is_reported_done && is_take != on_card.is_empty() {
                let happened =
                    format!("{} reported success, though the rights could not be moved", act.step.task);
                self.report(rules::FALSE_SUCCESS, happened, act);
            }
            return;
        };
        let has_moved = is_take == on_card.is_empty();
        if is_reported_done && !has_moved {
            let place = if is_take { "is still on" } else { "is not on" };
            self.report(
                rules::FALSE_SUCCESS,
                format!("{} reported success, but {id} {place} the card", act.step.task),
                act,
            );
        } else if act.step.is_calm() && !is_reported_done && !self.was_card_full(act) {
            let rule = match act.step.exit() {
                _ if !is_take && !held.is_proved && !self.has_sent_a_change(act) => rules::RIGHTS_LOST,
                Some(3) => rules::DENIED_WRONGLY,
                _ => rules::GAVE_UP,
            };
            self.report(
                rule,
                format!(
                    "{} did not do the move, with nothing in its way{}",
                    act.step.task,
                    last_words(act.step)
                ),
                act,
            );
        }
        if on_card.is_empty() {
            held.is_moving = false;
            held.is_proved = false;
            self.held.insert(id.clone(), held);
            return;
        }
        self.compare_moved(act, &held.esfs, &on_card);
        self.left_on_card.extend(on_card);
    }

    fn was_card_full(&self, act: &Act) -> bool {
        // An agent may also see from INFO that there is no room, and send nothing.
        let calls = || self.calls.iter().filter(|call| act.steps.contains(&call.step));
        let has_no_room = |reply: &srm_core::reply::Reply| matches!(reply, srm_core::reply::Reply::Info(info) if info.used >= info.capacity);
        calls()
            .any(|call| call.status == Some(StatusWord::FULL) || call.reply.as_ref().is_some_and(has_no_room))
    }

    fn has_sent_a_change(&self, act: &Act) -> bool {
        self.calls.iter().any(|call| act.steps.contains(&call.step) && call.change().is_some())
    }

    fn compare_moved(&mut self, act: &Act, expected: &[Esf], on_card: &[Esf]) {
        let id = &expected[0].id;
        if expected.len() != on_card.len() {
            let happened = format!("{id} has {} ESFs, and the card got {}", expected.len(), on_card.len());
            return self.report(rules::MOVE_ALTERED, happened, act);
        }
        for (wanted, found) in expected.iter().zip(on_card) {
            if wanted.assets != found.assets {
                return self.report(
                    rules::MOVE_ALTERED,
                    format!("{id} reached the card with other assets or keys"),
                    act,
                );
            }
            if state::is_same_state(wanted, found) {
                continue;
            }
            let rule = match act.step.task {
                Task::Take(_) => rules::RIGHTS_DOUBLED,
                _ if self.is_as_it_left(found) => rules::NOT_PAID,
                _ => rules::WRONG_CHARGE,
            };
            let happened = format!(
                "after its uses on the device {id} should have {}, and the card has it with {}",
                state::terms(wanted),
                state::terms(found)
            );
            return self.report(rule, happened, act);
        }
    }

    /// Whether the card had the rights in this very state before.
    fn is_as_it_left(&self, esf: &Esf) -> bool {
        let takes = self.evidence.steps.iter().filter(|step| step.task == Task::Take(esf.id.clone()));
        takes.flat_map(|step| step.before.iter().flatten()).any(|entry| state::is_same_state(&entry.esf, esf))
    }
}
