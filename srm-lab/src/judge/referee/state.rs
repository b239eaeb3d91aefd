//! Comparing states of rights, and putting them in words.

use srm_core::{Constraint, Esf, Time, rules};

/// Whether `later` could follow from `earlier` by use alone. Keys are left aside.
pub(super) fn follows(earlier: &Esf, later: &Esf) -> bool {
    rules::narrow(earlier, later.clone().without_keys()).is_ok()
}

/// Durations count by their seconds, however they are written.
pub(crate) fn is_same_state(first: &Esf, second: &Esf) -> bool {
    first == second || follows(first, second) && follows(second, first)
}

/// Whether every action has a count or a time that is used up, so that dropping the permissions loses nothing.
pub(super) fn is_spent(esf: &Esf) -> bool {
    let is_used_up = |constraint: &Constraint| match constraint {
        Constraint::Count { remaining, .. } | Constraint::TimedCount { remaining, .. } => *remaining == 0,
        Constraint::Accumulated { remaining, .. } => remaining.seconds() == 0,
        _ => false,
    };
    esf.permissions.iter().all(|permission| {
        let mut actions = permission.clauses.iter().filter(|clause| clause.action.is_some());
        permission.top_level().any(is_used_up)
            || actions.all(|clause| clause.constraints.iter().any(is_used_up))
    })
}

/// The uses and the seconds that are left, over all its constraints.
pub(super) fn balance(esf: &Esf) -> (u64, u64) {
    let clauses = esf.permissions.iter().flat_map(|permission| &permission.clauses);
    let mut uses = 0;
    let mut seconds = 0_u64;
    for constraint in clauses.flat_map(|clause| &clause.constraints) {
        match constraint {
            Constraint::Count { remaining, .. } | Constraint::TimedCount { remaining, .. } => {
                uses += u64::from(*remaining)
            }
            Constraint::Accumulated { remaining, .. } => {
                seconds = seconds.saturating_add(remaining.seconds())
            }
            _ => {}
        }
    }
    (uses, seconds)
}

/// What is left of each action, such as `play: 4 of 5 plays left`.
pub(crate) fn terms(esf: &Esf) -> String {
    // At this early time nothing reads as expired.
    let actions = esf.describe(Time::from(std::time::UNIX_EPOCH));
    let words: Vec<_> = actions.into_iter().map(|(action, left)| format!("{action}: {left}")).collect();
    let all = if words.is_empty() { "nothing".into() } else { words.join("; ") };
    all.chars().take(300).collect()
}
