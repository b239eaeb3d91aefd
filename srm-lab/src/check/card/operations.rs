//! Cases about operation ids: repeats, outcomes and fences.

use srm_core::message::{Change, Filter, Instruction, Request};
use srm_core::reply::{Hold, Outcome, Reply};
use srm_core::{Constraint, OperationId, StatusWord as Sw};

use super::probe::{Checked, Probe, Who, bundle, new_operation, play, require};
use super::uses::with_plays;
use crate::check::rights::accumulated;

fn has_outcome(p: &mut Probe, what: &str, operation: OperationId, cancel: bool, wanted: Outcome) -> Checked {
    let found = p.ask(&Request::Outcome { operation, cancel })?;
    require(found == Reply::Outcome(wanted), format!("OUTCOME of {what} gave {found:?}, and not {wanted:?}"))
}

/// Sends the change twice under one id, and returns that id with the answer.
fn twice(p: &mut Probe, change: Change, with_reset: bool) -> Checked<(OperationId, Reply)> {
    let name = change.instruction().name();
    let (operation, first) = p.hold(change.clone())?;
    if with_reset {
        p.reset()?;
    }
    let second = p.attempt(&Request::Change(operation, change))?;
    let said = second.as_ref().err().map_or("another answer".into(), Sw::to_string);
    require(second.as_ref() == Ok(&first), format!("a repeated {name} got {said}"))?;
    Ok((operation, first))
}

fn repeat_each(p: &mut Probe, with_reset: bool) -> Checked {
    // It shows that there is room.
    let (_, trial) = p.counted()?;
    p.change(Change::Remove(trial.id))?;

    let rights = p.rights(vec![Constraint::count(5), accumulated("PT1H")]);
    let id = rights.id.clone();
    twice(p, Change::Install(bundle(std::slice::from_ref(&rights))), with_reset)?;
    let entries = p.list(&Filter::Rights(id.clone()))?;
    require(entries.len() == 1, "after a repeated INSTALL the rights are not there once")?;
    let handle = entries[0].handle;

    let (_, Reply::Consumed { state, .. }) = twice(p, play(handle, &rights), with_reset)? else {
        unreachable!("a reply is decoded by its command")
    };
    p.has_state("after a repeated CONSUME", handle, &state)?;
    let (lock, _) = twice(p, Change::Lock(handle), with_reset)?;
    twice(p, Change::Release { handle, lock }, with_reset)?;
    p.refuses_request(
        "again, after its release,",
        &Request::Change(lock, Change::Lock(handle)),
        &[Sw::NOT_HOLDER, Sw::NOT_FOUND, Sw::OUT_OF_ORDER, Sw::OPERATION_REUSED],
    )?;
    let (lock, _) = p.hold(Change::Lock(handle))?;
    twice(p, Change::Update { handle, lock, state: with_plays(&state, 3), release: true }, with_reset)?;

    let (moving, _) = twice(p, Change::MoveOut(id.clone()), with_reset)?;
    twice(p, Change::MoveAbort { id: id.clone(), moving }, with_reset)?;
    let (moving, _) = p.hold(Change::MoveOut(id.clone()))?;
    twice(p, Change::MoveCommit { id: id.clone(), moving }, with_reset)?;
    let back = Change::MoveIn(bundle(&[with_plays(&state, 3)]));
    let (moved_in, _) = twice(p, back.clone(), with_reset)?;
    twice(p, Change::Remove(id.clone()), with_reset)?;
    p.ask(&Request::Change(moved_in, back))?;
    p.lacks("after REMOVE and a repeat of the MOVE IN before it", &id)
}

pub(super) fn repeat(p: &mut Probe) -> Checked {
    repeat_each(p, false)?;
    // A record must outlast later ones.
    let rights = p.rights(vec![Constraint::count(50)]);
    let handle = p.install(&rights)?;
    let (first, _) = p.hold(play(handle, &rights))?;
    (0..39).try_for_each(|_| p.change(play(handle, &rights)).map(drop))?;
    p.ask(&Request::Change(first, play(handle, &rights)))?;
    p.has_state("after 40 uses and a repeat of the first", handle, &with_plays(&rights, 10))
}

pub(super) fn repeat_after_reset(p: &mut Probe) -> Checked {
    repeat_each(p, true)
}

pub(super) fn reused(p: &mut Probe) -> Checked {
    let (handle, rights) = p.counted()?;
    let (operation, _) = p.hold(play(handle, &rights))?;
    let mut longer = play(handle, &rights);
    if let Change::Consume { rendering, .. } = &mut longer {
        *rendering += 1;
    }
    for change in [longer, Change::Lock(handle), Change::Remove(rights.id.clone())] {
        p.refuses_request(
            "under the id of another command",
            &Request::Change(operation, change),
            &[Sw::OPERATION_REUSED],
        )?;
    }
    p.has_state("after commands under a used id", handle, &with_plays(&rights, 4))?;
    p.has_hold("after commands under a used id", handle, Hold::Free)
}

pub(super) fn refusal(p: &mut Probe) -> Checked {
    let (handle, rights) = p.counted()?;
    let (lock, _) = p.hold(Change::Lock(handle))?;
    let operation = new_operation();
    let consume = Request::Change(operation, play(handle, &rights));
    require(p.attempt(&consume)?.is_err(), "CONSUME of locked rights was not refused")?;
    has_outcome(p, "a refused command", operation, false, Outcome::Unknown)?;
    p.change(Change::Release { handle, lock })?;
    p.ask(&consume)?;
    p.has_state("after a refused CONSUME was sent again", handle, &with_plays(&rights, 4))
}

pub(super) fn outcome(p: &mut Probe) -> Checked {
    let (handle, rights) = p.counted()?;
    let operation = new_operation();
    has_outcome(p, "an unused id", operation, false, Outcome::Unknown)?;
    p.ask(&Request::Change(operation, play(handle, &rights)))?;
    has_outcome(p, "a CONSUME", operation, false, Outcome::Done(Instruction::Consume))?;
    let (removal, _) = p.hold(Change::Remove(rights.id))?;
    p.reset()?;
    has_outcome(
        p,
        "a CONSUME of rights that have gone",
        operation,
        false,
        Outcome::Done(Instruction::Consume),
    )?;
    has_outcome(p, "a REMOVE, after a reset,", removal, false, Outcome::Done(Instruction::Remove))
}

pub(super) fn fence(p: &mut Probe) -> Checked {
    let (handle, rights) = p.counted()?;
    let arriving = p.rights(vec![Constraint::count(5)]);
    for change in [
        play(handle, &rights),
        Change::Lock(handle),
        Change::MoveOut(rights.id.clone()),
        Change::MoveIn(bundle(&[arriving])),
    ] {
        let operation = new_operation();
        let request = Request::Change(operation, change);
        has_outcome(p, "an unused id, with P1 01,", operation, true, Outcome::Cancelled)?;
        p.refuses_request("after its fence", &request, &[Sw::OPERATION_CANCELLED])?;
        p.reset()?;
        p.refuses_request("after its fence and a reset", &request, &[Sw::OPERATION_CANCELLED])?;
        has_outcome(p, "a fenced id", operation, false, Outcome::Cancelled)?;
    }
    let (done, _) = p.hold(play(handle, &rights))?;
    has_outcome(p, "a CONSUME, with P1 01,", done, true, Outcome::Done(Instruction::Consume))?;
    has_outcome(p, "a CONSUME that was fenced too late", done, false, Outcome::Done(Instruction::Consume))?;
    p.has_state("after fenced commands and one use", handle, &with_plays(&rights, 4))
}

pub(super) fn by_device(p: &mut Probe) -> Checked {
    p.device(Who::Second)?;
    let (handle, rights) = p.counted()?;
    let (used, _) = p.hold(play(handle, &rights))?;
    let fenced = new_operation();
    has_outcome(p, "an unused id, with P1 01,", fenced, true, Outcome::Cancelled)?;
    p.act_as(Who::Second)?;
    for operation in [used, fenced] {
        has_outcome(p, "another device's id", operation, false, Outcome::Unknown)?;
        p.ask(&Request::Change(operation, play(handle, &rights)))?;
    }
    p.has_state("after three uses by two devices", handle, &with_plays(&rights, 2))
}
