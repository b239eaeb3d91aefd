//! Cases about locks and moves.

use srm_core::message::{Bundle, Change, Installation, Request};
use srm_core::reply::{Confirmation, Hold, Reply};
use srm_core::{Action, Constraint, Esf, Handle, KeyId, OperationId, Permission, StatusWord as Sw};

use super::probe::{Checked, Probe, Stop, Who, bundle, new_operation, play, require};
use super::storing::several;
use super::uses::with_plays;
use crate::check::rights::{accumulated, count, dates, interval, period};

fn refuses_all(p: &mut Probe, what: &str, handle: Handle, rights: &Esf, status: Sw) -> Checked {
    let id = &rights.id;
    let changes =
        [Change::Lock(handle), play(handle, rights), Change::Remove(id.clone()), Change::MoveOut(id.clone())];
    changes.into_iter().try_for_each(|change| p.refuses(what, change, &[status]))
}

fn locked(p: &Probe, operation: OperationId) -> Checked<Hold> {
    Ok(Hold::Locked { device: p.device(Who::First)?, operation })
}

fn moving(p: &Probe, operation: OperationId) -> Checked<Hold> {
    Ok(Hold::Moving { device: p.device(Who::First)?, operation })
}

pub(super) fn lock_excludes(p: &mut Probe) -> Checked {
    let esfs = several(p, 2);
    let handles = p.install_all(&esfs)?;
    let (lock, reply) = p.hold(Change::Lock(handles[1]))?;
    require(
        reply == Reply::Locked(esfs[1].clone()),
        "LOCK gave another ESF than was installed, or not its key",
    )?;
    p.has_hold("after LOCK", handles[1], locked(p, lock)?)?;
    refuses_all(p, "of locked rights, from their holder,", handles[1], &esfs[1], Sw::LOCKED)?;
    p.has_hold("after a refused MOVE OUT", handles[0], Hold::Free)?;
    p.change(Change::Release { handle: handles[1], lock })?;
    p.has_state("after LOCK and RELEASE", handles[1], &esfs[1])?;
    p.change(play(handles[1], &esfs[1])).map(drop)
}

pub(super) fn lock_outlives_reset(p: &mut Probe) -> Checked {
    let (handle, rights) = p.counted()?;
    let (lock, _) = p.hold(Change::Lock(handle))?;
    p.reset()?;
    p.has_hold("after LOCK and a reset", handle, locked(p, lock)?)?;
    p.refuses("of locked rights, after a reset,", play(handle, &rights), &[Sw::LOCKED])?;
    p.change(Change::Update { handle, lock, state: with_plays(&rights, 4), release: true })?;
    p.reset()?;
    p.has_hold("after its release and a reset", handle, Hold::Free)
}

pub(super) fn lock_holder(p: &mut Probe) -> Checked {
    let (handle, rights) = p.counted()?;
    let refuses_both = |p: &mut Probe, what: &str, lock| {
        p.refuses(
            what,
            Change::Update { handle, lock, state: with_plays(&rights, 1), release: false },
            &[Sw::NOT_HOLDER],
        )?;
        p.refuses(what, Change::Release { handle, lock }, &[Sw::NOT_HOLDER])
    };
    refuses_both(p, "of free rights", new_operation())?;
    let (old, _) = p.hold(Change::Lock(handle))?;
    p.change(Change::Release { handle, lock: old })?;
    let (lock, _) = p.hold(Change::Lock(handle))?;
    refuses_both(p, "with an earlier lock", old)?;
    p.act_as(Who::Second)?;
    refuses_both(p, "with another device's lock", lock)?;
    refuses_all(p, "of rights that another device has locked", handle, &rights, Sw::LOCKED)?;
    p.has_state("after refused updates", handle, &rights)?;
    p.has_hold("after refused releases", handle, locked(p, lock)?)
}

/// Rights with a constraint of each kind that has state, and an end.
fn worn(p: &mut Probe, started: Option<i64>) -> Esf {
    let time = Constraint::Accumulated { original: period("PT1H"), remaining: period("PT10M") };
    let timed = Constraint::TimedCount { original: 5, remaining: 3, timer: 30 };
    p.rights(vec![count(5, 3), timed, time, interval("P1D", started), dates(None, Some(100))])
}

fn with(rights: &Esf, index: usize, constraint: Constraint) -> Esf {
    let mut rights = rights.clone();
    rights.permissions[0].clauses[0].constraints[index] = constraint;
    rights
}

pub(super) fn update(p: &mut Probe) -> Checked {
    let rights = worn(p, None);
    let handle = p.install(&rights)?;
    let (lock, _) = p.hold(Change::Lock(handle))?;
    let mut state = rights.clone();
    let steps = [
        (0, count(5, 3)),
        (0, count(5, 1)),
        (1, Constraint::TimedCount { original: 5, remaining: 2, timer: 30 }),
        (2, Constraint::Accumulated { original: period("PT1H"), remaining: period("PT599S") }),
        (3, interval("P1D", Some(0))),
    ];
    for (index, constraint) in steps {
        state = with(&state, index, constraint);
        let sent = if index == 0 { state.clone() } else { state.clone().without_keys() };
        p.change(Change::Update { handle, lock, state: sent, release: false })?;
        p.has_state("after UPDATE", handle, &state)?;
        p.has_hold("after UPDATE with P1 00", handle, locked(p, lock)?)?;
    }
    state.permissions.clear();
    p.change(Change::Update { handle, lock, state: state.clone().without_keys(), release: true })?;
    p.has_hold("after UPDATE with P1 01", handle, Hold::Free)?;
    require(
        p.hold(Change::Lock(handle))?.1 == Reply::Locked(state),
        "after an UPDATE without keys, LOCK does not give them",
    )
}

/// States that do not follow from `worn` rights with a started interval.
fn widenings(rights: &Esf) -> Vec<(&'static str, Esf, Sw)> {
    let changed = |change: fn(&mut Esf)| {
        let mut rights = rights.clone();
        change(&mut rights);
        rights
    };
    let longer = Constraint::Accumulated { original: period("PT1H"), remaining: period("PT601S") };
    vec![
        ("that raises a count", with(rights, 0, count(5, 4)), Sw::RAISES_COUNT),
        (
            "that raises a timed count",
            with(rights, 1, Constraint::TimedCount { original: 5, remaining: 4, timer: 30 }),
            Sw::RAISES_COUNT,
        ),
        (
            "that lengthens a timer",
            with(rights, 1, Constraint::TimedCount { original: 5, remaining: 3, timer: 31 }),
            Sw::ALTERS_TERMS,
        ),
        ("that adds a second", with(rights, 2, longer), Sw::LENGTHENS_DURATION),
        ("that moves an interval", with(rights, 3, interval("P1D", Some(1))), Sw::RESTARTS_INTERVAL),
        ("that unstarts an interval", with(rights, 3, interval("P1D", None)), Sw::RESTARTS_INTERVAL),
        ("that moves the end date", with(rights, 4, dates(None, Some(101))), Sw::ALTERS_TERMS),
        (
            "that drops a constraint",
            changed(|esf| esf.permissions[0].clauses[0].constraints.truncate(4)),
            Sw::ALTERS_TERMS,
        ),
        (
            "that adds a permission",
            changed(|esf| esf.permissions.push(Permission::of(Action::Print, Vec::new()))),
            Sw::ALTERS_TERMS,
        ),
        (
            "for other content",
            changed(|esf| esf.assets[0].content_id = "cid:vsrm-check-other".into()),
            Sw::ALTERS_ASSET,
        ),
        ("with another alias", changed(|esf| esf.ro_alias.push('x')), Sw::ALTERS_IDENTIFICATION),
    ]
}

pub(super) fn update_only_narrows(p: &mut Probe) -> Checked {
    let rights = worn(p, Some(0));
    let handle = p.install(&rights)?;
    let (lock, _) = p.hold(Change::Lock(handle))?;
    let mut rekeyed = rights.clone();
    rekeyed.assets[0].key = Some([7; 16].into());
    for (what, state, status) in
        widenings(&rights).into_iter().chain([("with another key", rekeyed, Sw::ALTERS_KEY)])
    {
        p.refuses(what, Change::Update { handle, lock, state, release: true }, &[status])?;
    }
    p.has_state("after refused updates", handle, &rights)?;
    p.has_hold("after refused updates", handle, locked(p, lock)?)
}

pub(super) fn move_out(p: &mut Probe) -> Checked {
    let mut esfs = several(p, 2);
    let handles = p.store(Change::Install(Bundle { verified: true, esfs: esfs.clone() }), 2)?;
    p.change(play(handles[1], &esfs[1]))?;
    esfs[1] = with_plays(&esfs[1], 3);
    let (operation, reply) = p.hold(Change::MoveOut(esfs[0].id.clone()))?;
    let whole = Reply::MovedOut(Bundle { verified: true, esfs: esfs.clone() });
    require(
        reply == whole,
        "MOVE OUT did not give the verified flag and each ESF with its key and its present state",
    )?;
    for (handle, esf) in handles.into_iter().zip(&esfs) {
        p.has_hold("after MOVE OUT", handle, moving(p, operation)?)?;
        refuses_all(p, "of rights that are moving", handle, esf, Sw::MOVING)?;
    }
    Ok(())
}

pub(super) fn move_outlives_reset(p: &mut Probe) -> Checked {
    let (handle, rights) = p.counted()?;
    let (operation, _) = p.hold(Change::MoveOut(rights.id.clone()))?;
    p.reset()?;
    p.has_hold("after MOVE OUT and a reset", handle, moving(p, operation)?)?;
    p.refuses("of moving rights, after a reset,", play(handle, &rights), &[Sw::MOVING])?;
    p.change(Change::MoveCommit { id: rights.id, moving: operation }).map(drop)
}

pub(super) fn move_holder(p: &mut Probe) -> Checked {
    let (handle, rights) = p.counted()?;
    let refuses_both = |p: &mut Probe, what: &str, moving| {
        p.refuses(what, Change::MoveAbort { id: rights.id.clone(), moving }, &[Sw::NOT_HOLDER])?;
        p.refuses(what, Change::MoveCommit { id: rights.id.clone(), moving }, &[Sw::NOT_HOLDER])
    };
    refuses_both(p, "of free rights", new_operation())?;
    let (operation, _) = p.hold(Change::MoveOut(rights.id.clone()))?;
    refuses_both(p, "with another move", new_operation())?;
    p.refuses(
        "with the id of a move",
        Change::Release { handle, lock: operation },
        &[Sw::NOT_HOLDER, Sw::MOVING],
    )?;
    p.act_as(Who::Second)?;
    refuses_both(p, "of another device's move", operation)?;
    refuses_all(p, "of rights that another device is moving", handle, &rights, Sw::MOVING)
}

fn take(p: &mut Probe, rights: &Esf) -> Checked {
    let (moving, _) = p.hold(Change::MoveOut(rights.id.clone()))?;
    p.change(Change::MoveCommit { id: rights.id.clone(), moving }).map(drop)
}

pub(super) fn move_commit(p: &mut Probe) -> Checked {
    let esfs = several(p, 2);
    p.install_all(&esfs)?;
    take(p, &esfs[0])?;
    p.lacks("after MOVE COMMIT", &esfs[0].id)?;
    p.reset()?;
    p.refuses("of rights that have moved out", Change::Install(bundle(&esfs)), &[Sw::WOULD_REFILL])
}

pub(super) fn move_abort(p: &mut Probe) -> Checked {
    let esfs = several(p, 2);
    let id = esfs[0].id.clone();
    let handles = p.install_all(&esfs)?;
    let (moving, _) = p.hold(Change::MoveOut(id.clone()))?;
    p.change(Change::MoveAbort { id: id.clone(), moving })?;
    p.refuses("of an aborted move", Change::MoveCommit { id, moving }, &[Sw::NOT_HOLDER])?;
    for (handle, esf) in handles.into_iter().zip(&esfs) {
        p.has_state("after MOVE ABORT", handle, esf)?;
        p.change(play(handle, esf))?;
    }
    Ok(())
}

pub(super) fn move_back(p: &mut Probe) -> Checked {
    let rights = worn(p, Some(0));
    let old = p.install(&rights)?;
    take(p, &rights)?;
    p.reset()?;
    for (what, state, status) in widenings(&rights) {
        p.refuses(&format!("of a state {what}"), Change::MoveIn(bundle(&[state])), &[status])?;
    }
    let used = with_plays(&rights, 2);
    let new = p.store(Change::MoveIn(bundle(std::slice::from_ref(&used))), 1)?[0];
    require(new != old, "rights that came back got their old handle")?;
    p.has_state("after MOVE IN", new, &used)?;
    take(p, &used)?;
    p.refuses("of the state before last", Change::MoveIn(bundle(&[rights])), &[Sw::RAISES_COUNT])?;

    let unseen = p.rights(vec![count(5, 2), accumulated("PT1H")]);
    let handle = p.store(Change::MoveIn(bundle(std::slice::from_ref(&unseen))), 1)?[0];
    p.has_state("after MOVE IN of new rights", handle, &unseen)
}

pub(super) fn install_several(p: &mut Probe) -> Checked {
    let (_, held) = p.counted()?;
    let rights = [p.rights(vec![count(5, 5)]), p.rights(vec![count(2, 2)])];
    let [first, second, clashing] = [&rights[0], &rights[1], &held].map(|esf| Installation {
        operation: new_operation(),
        issuer: None,
        bundle: bundle(std::slice::from_ref(esf)),
    });
    match p.attempt(&Request::InstallSeveral(vec![first.clone(), clashing]))? {
        Err(Sw::WRONG_PARAMETERS) => return Ok(()),
        Err(Sw::ALREADY_HELD | Sw::FULL) => p.lacks("after a refused INSTALL of several", &rights[0].id)?,
        other => {
            return Err(Stop::Broken(format!(
                "an INSTALL of several, with one that the card holds, gave {other:?}"
            )));
        }
    }
    let handles = match p.attempt(&Request::InstallSeveral(vec![first, second.clone()]))? {
        Ok(Reply::Handles(handles)) if handles.len() == 2 => handles,
        Err(Sw::FULL) => return Ok(()),
        other => return Err(Stop::Broken(format!("an INSTALL of two gave {other:?}"))),
    };
    p.has_state("after an INSTALL of several", handles[0], &rights[0])?;
    let repeated = p.ask(&second.into_request())?;
    require(
        repeated == Reply::Handles(vec![handles[1]]),
        "one of several installs, sent again alone, is not answered as a repeat",
    )
}

pub(super) fn confirm(p: &mut Probe) -> Checked {
    let rights = p.rights(vec![count(5, 5)]);
    let id = rights.id.clone();
    let mut issuer = Some(KeyId([0x15; 20]));
    let issued = Change::InstallIssued(KeyId([0x15; 20]), bundle(std::slice::from_ref(&rights)));
    let handle = match p.attempt(&Request::Change(new_operation(), issued))? {
        Ok(Reply::Handles(handles)) if handles.len() == 1 => handles[0],
        Err(Sw::WRONG_PARAMETERS | Sw::FULL) => {
            issuer = None;
            p.install(&rights)?
        }
        other => return Err(Stop::Broken(format!("INSTALL with an issuer gave {other:?}"))),
    };
    for change in [Change::Lock(handle), Change::MoveOut(id.clone())] {
        let name = change.instruction().name();
        let (hold, reply) = p.hold(change)?;
        let answer = p.attempt(&Request::Confirm { hold, id: id.clone() })?;
        if answer == Err(Sw::UNKNOWN_INSTRUCTION) {
            return Ok(());
        }
        let wanted = Reply::Confirmed(Confirmation::of(&reply.to_bytes()?, issuer));
        require(
            answer == Ok(wanted),
            format!("CONFIRM after {name} gave another digest or issuer, or was refused"),
        )?;
        p.refuses_request(
            "of another hold",
            &Request::Confirm { hold: new_operation(), id: id.clone() },
            &[Sw::NOT_HOLDER],
        )?;
        if matches!(reply, Reply::Locked(_)) {
            p.change(Change::Release { handle, lock: hold })?;
        }
    }
    Ok(())
}
