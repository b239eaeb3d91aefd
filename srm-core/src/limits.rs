//! What is left of an action, as values that a program can show.

use serde::Serialize;

use crate::rules::Grant;
use crate::{Action, Clause, Constraint, Esf, Permission, Time};

/// The constraints on one action, the permission's own included. `None` is no limit of that kind.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Limits {
    /// The least that is left of its counts and timed counts.
    pub uses_left: Option<u32>,
    /// The seconds of rendering after which a timed count is spent.
    pub timer: Option<u32>,
    /// The seconds of rendering that are left.
    pub seconds_left: Option<u64>,
    /// The seconds of an interval that has not started.
    pub interval: Option<u64>,
    /// The first moment that is allowed.
    pub start: Option<Time>,
    /// The end date, or the end of an interval that has started; the earlier of them.
    pub end: Option<Time>,
}

impl Limits {
    /// Those of the permission that `grant` was decided on.
    pub fn of_grant(esf: &Esf, grant: &Grant) -> Self {
        let permission = esf.permissions.get(grant.permission);
        let found =
            permission.and_then(|permission| Some((permission, permission.clauses.get(grant.clause)?)));
        found.map(Self::of_clause).unwrap_or_default()
    }

    /// Those of each permission that has `action`, in order.
    pub fn of_action(esf: &Esf, action: Action) -> impl Iterator<Item = Self> {
        let clauses = esf
            .permissions
            .iter()
            .flat_map(|permission| permission.clauses.iter().map(move |clause| (permission, clause)));
        clauses.filter(move |(_, clause)| clause.action == Some(action)).map(Self::of_clause)
    }

    fn of_clause((permission, clause): (&Permission, &Clause)) -> Self {
        let mut limits = Self::default();
        for constraint in permission.top_level().chain(&clause.constraints) {
            limits.narrow(constraint);
        }
        limits
    }

    fn narrow(&mut self, constraint: &Constraint) {
        match constraint {
            Constraint::Count { remaining, .. } => lower(&mut self.uses_left, *remaining),
            Constraint::TimedCount { remaining, timer, .. } => {
                lower(&mut self.uses_left, *remaining);
                lower(&mut self.timer, *timer);
            }
            Constraint::Accumulated { remaining, .. } => lower(&mut self.seconds_left, remaining.seconds()),
            Constraint::Interval { length, started: None } => lower(&mut self.interval, length.seconds()),
            Constraint::Interval { length, started: Some(start) } => {
                lower(&mut self.end, start.plus(length.seconds()))
            }
            Constraint::Datetime { start, end } => {
                self.start = self.start.max(*start);
                if let Some(end) = end {
                    lower(&mut self.end, *end);
                }
            }
            Constraint::Individual { .. } | Constraint::System { .. } => {}
        }
    }
}

fn lower<T: Ord + Copy>(limit: &mut Option<T>, value: T) {
    *limit = Some(limit.map_or(value, |known| known.min(value)));
}
