//! Cases about which states may follow which: in UPDATE, and in rights that come back.

use super::holds::{locked, take};
use super::probe::{Checked, Probe, bundle, require};
use super::uses::with_plays;
use crate::check::rights::{accumulated, count, dates, interval, period};
use srm_core::message::Change;
use srm_core::reply::{Hold, Reply};
use srm_core::{Action, Constraint, Esf, Permission, StatusWord as Sw};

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
