//! Every constraint at its edges. Agents and cards are both taken through these, against the rules engine.

use srm_core::Action::{Display, ExportCopy, ExportMove, Play};
use srm_core::{Action, Constraint, Permission};

use super::rights::{accumulated, count, dates, interval, shared, system};

/// One use: the action, the seconds after the start at which it begins, and the seconds asked for.
pub(super) type Try = (Action, i64, u32);

/// Permissions, and the uses that are tried on them in turn.
pub(super) struct Edge {
    /// The constraint, and after a slash what is special.
    pub name: &'static str,
    pub permissions: Vec<Permission>,
    pub tries: Vec<Try>,
}

const DAY: i64 = 86_400;

pub(super) fn all() -> Vec<Edge> {
    let edge = |name, permissions, tries: &[Try]| Edge { name, permissions, tries: tries.into() };
    let play = |name, constraints, tries: &[(i64, u32)]| Edge {
        name,
        permissions: vec![Permission::of(Play, constraints)],
        tries: tries.iter().map(|(at, seconds)| (Play, *at, *seconds)).collect(),
    };
    let above = |name, top, own, tries: &[(i64, u32)]| Edge {
        permissions: vec![shared(top, vec![(Play, own)])],
        ..play(name, Vec::new(), tries)
    };
    let individual = || Constraint::Individual { identities: vec!["IMSI:001010123456789".into()] };
    vec![
        play("count/last", vec![count(2, 2)], &[(0, 10), (0, 0), (0, 10)]),
        play("count/zero", vec![count(0, 0)], &[(0, 10)]),
        play("count/largest", vec![count(u32::MAX, u32::MAX)], &[(0, 10)]),
        play("count/borrow", vec![count(70_000, 65_536)], &[(0, 10), (0, 10)]),
        play("count/twice", vec![count(5, 5), count(1, 1)], &[(0, 10), (0, 10)]),
        play(
            "timed-count/timer",
            vec![Constraint::timed_count(2, 30)],
            &[(0, 29), (0, 30), (0, 0), (0, 95), (0, 1)],
        ),
        play("timed-count/no-timer", vec![Constraint::timed_count(1, 0)], &[(0, 0), (0, 0)]),
        play("timed-count/cut-short", vec![Constraint::timed_count(2, 30), accumulated("PT20S")], &[(0, 60)]),
        play("datetime/start", vec![dates(Some(100), None)], &[(99, 10), (100, 10), (4000 * DAY, 10)]),
        play("datetime/end", vec![dates(None, Some(100))], &[(0, 10), (70, 60), (100, 10), (101, 0)]),
        play(
            "datetime/with-count",
            vec![count(3, 3), dates(Some(100), Some(200))],
            &[(0, 10), (150, 10), (201, 10)],
        ),
        play(
            "interval/first-use",
            vec![interval("PT100S", None)],
            &[(500, 10), (560, 60), (599, 10), (600, 0)],
        ),
        play("interval/outlasted", vec![interval("PT1M", None)], &[(0, 90)]),
        play("interval/earlier-time", vec![interval("PT100S", Some(1000))], &[(0, 500), (1050, 10)]),
        play("interval/units", vec![interval("P1DT1H1M1S", Some(0))], &[(DAY + 3650, 60), (DAY + 3661, 1)]),
        play("interval/zero", vec![interval("PT0S", None)], &[(0, 10)]),
        play(
            "accumulated/runs-out",
            vec![accumulated("PT100S")],
            &[(0, 0), (0, 60), (0, 39), (0, 60), (0, 0)],
        ),
        play("accumulated/exact", vec![accumulated("PT1M")], &[(0, 60), (0, 1)]),
        play("accumulated/units", vec![accumulated("P2DT3H4M5S")], &[(0, 3600), (0, 200_000)]),
        play("accumulated/before-end", vec![accumulated("PT1H"), dates(None, Some(40))], &[(0, 60)]),
        play("accumulated/after-end", vec![dates(None, Some(40)), accumulated("PT1H")], &[(0, 60)]),
        play(
            "interval/years-and-months",
            vec![interval("P1Y1M", Some(0))],
            &[(395 * DAY - 5, 60), (395 * DAY, 1)],
        ),
        play("datetime/before-spent-count", vec![dates(None, Some(100)), count(1, 0)], &[(101, 10)]),
        above("top-level/fails-first", vec![dates(None, Some(100))], vec![count(1, 0)], &[(101, 10)]),
        play(
            "datetime/after-2038",
            vec![dates(Some(4000 * DAY), Some(4001 * DAY))],
            &[(0, 10), (4000 * DAY, 10)],
        ),
        play("interval/started-by-no-time", vec![interval("PT100S", None)], &[(0, 0), (100, 10)]),
        play("individual/empty", vec![Constraint::Individual { identities: Vec::new() }], &[(0, 10)]),
        play("individual/no-identity", vec![individual()], &[(0, 10)]),
        play("system/no-system", vec![system("tv")], &[(0, 10)]),
        edge(
            "export/no-system",
            vec![Permission::of(ExportCopy, vec![system("tv")]), Permission::of(ExportMove, Vec::new())],
            &[(ExportCopy, 0, 0), (ExportMove, 0, 0)],
        ),
        above("top-level/count", vec![count(2, 2)], vec![count(5, 5)], &[(0, 10), (0, 10), (0, 10)]),
        above("top-level/both-or-neither", vec![count(5, 5)], vec![count(1, 0)], &[(0, 10)]),
        above("top-level/datetime", vec![dates(None, Some(100))], vec![count(5, 5)], &[(80, 60), (101, 10)]),
        above("top-level/accumulated", vec![accumulated("PT50S")], Vec::new(), &[(0, 30), (0, 30), (0, 30)]),
        above(
            "top-level/interval",
            vec![interval("PT100S", None)],
            vec![Constraint::timed_count(3, 5)],
            &[(0, 10), (100, 10)],
        ),
        above("top-level/individual", vec![individual()], Vec::new(), &[(0, 10)]),
        edge(
            "top-level/listed-last",
            vec![Permission {
                clauses: shared(vec![count(1, 1)], vec![(Play, Vec::new())])
                    .clauses
                    .into_iter()
                    .rev()
                    .collect(),
            }],
            &[(Play, 0, 10), (Play, 0, 10)],
        ),
        edge(
            "top-level/shared",
            vec![shared(vec![count(2, 2)], vec![(Display, vec![count(5, 5)]), (Play, vec![count(5, 5)])])],
            &[(Play, 0, 10), (Display, 0, 10), (Play, 0, 10)],
        ),
        edge(
            "top-level/of-another-permission",
            vec![
                shared(vec![count(1, 0)], vec![(Display, Vec::new())]),
                Permission::of(Play, vec![count(2, 2)]),
            ],
            &[(Play, 0, 10)],
        ),
        edge("permission/other-action", vec![Permission::of(Display, vec![count(2, 2)])], &[(Play, 0, 10)]),
        edge(
            "top-level/other-action",
            vec![shared(vec![count(2, 2)], vec![(Display, Vec::new())])],
            &[(Play, 0, 10)],
        ),
        edge(
            "permission/two-usable",
            vec![Permission::of(Play, vec![count(1, 1)]), Permission::of(Play, vec![count(2, 2)])],
            &[(Play, 0, 10); 4],
        ),
        edge("permission/none", Vec::new(), &[(Play, 0, 10)]),
        edge(
            "permission/second",
            vec![Permission::of(Play, vec![count(1, 0)]), Permission::of(Play, vec![count(1, 1)])],
            &[(Play, 0, 10), (Play, 0, 10)],
        ),
    ]
}
