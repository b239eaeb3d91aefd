//! Properties of the rules engine.

use srm_core::*;

fn rights(permissions: Vec<Permission>) -> Esf {
    let mut esf = Esf::new("r");
    esf.assets = vec![Asset::new("c", None)];
    esf.permissions = permissions;
    esf
}

fn play(constraint: Constraint) -> Esf {
    rights(vec![Permission::of(Action::Play, vec![constraint])])
}

fn at(time: &str) -> Usage {
    Usage::new("c", Action::Play, time.parse().unwrap())
}

fn until(end: &str) -> Constraint {
    Constraint::Datetime { start: None, end: Some(end.parse().unwrap()) }
}

#[test]
fn a_refusal_names_the_constraint_and_the_reason() {
    let hour = Period::from_seconds(3600);
    for (constraint, reason) in [
        (Constraint::count(0), "count: no uses are left"),
        (Constraint::timed_count(0, 5), "timed-count: no uses are left"),
        (until("2029-12-31T23:59:59Z"), "datetime: expired after 2029-12-31T23:59:59Z"),
        (
            Constraint::Interval { length: hour, started: Some("2029-12-31T23:00:00Z".parse().unwrap()) },
            "interval: over since 2030-01-01T00:00:00Z",
        ),
        (Constraint::accumulated(Period::from_seconds(0)), "accumulated: no rendering time is left"),
        (
            Constraint::Individual { identities: vec!["IMSI:1".into()] },
            "individual: the rights name none of this device's identities",
        ),
        (Constraint::System { systems: Vec::new() }, "system: the rights do not name the target system"),
    ] {
        assert_eq!(rules::decide(&play(constraint), &at("2030-01-01")).unwrap_err().to_string(), reason);
    }
}

#[test]
fn cheaper_rights_rank_first() {
    let minute = || Period::from_seconds(60);
    let order = [
        Constraint::Datetime { start: None, end: None },
        Constraint::interval(minute()),
        Constraint::accumulated(minute()),
        Constraint::timed_count(9, 5),
        Constraint::count(1),
        Constraint::count(2),
    ];
    let all = [
        rights(vec![Permission::of(Action::Play, Vec::new())]),
        play(until("2031-01-01")),
        play(until("2032-01-01")),
    ]
    .into_iter()
    .chain(order.map(play));
    let ranks: Vec<_> = all.map(|esf| rules::decide(&esf, &at("2030-01-01")).unwrap().rank()).collect();
    assert!(ranks.windows(2).all(|pair| pair[0] < pair[1]), "{ranks:?}");
}

#[test]
fn a_use_charges_the_top_level_and_its_own_action_and_no_other() {
    let clause = |action, count| Clause { action, constraints: vec![Constraint::count(count)] };
    let esf = rights(vec![Permission {
        clauses: vec![clause(None, 5), clause(Some(Action::Play), 3), clause(Some(Action::Print), 2)],
    }]);
    let usage = at("2030-01-01");
    let after = rules::charge(&esf, &rules::decide(&esf, &usage).unwrap(), 0);
    let words: Vec<_> = after.describe(usage.at).into_iter().map(|(_, words)| words).collect();
    assert_eq!(
        words,
        ["2 of 3 plays left, 4 of 5 shared uses left", "2 of 2 prints left, 4 of 5 shared uses left"]
    );
}

#[test]
fn rendering_stops_at_whichever_limit_comes_first() {
    let esf = rights(vec![Permission::of(
        Action::Play,
        vec![until("2030-01-01T00:00:40Z"), Constraint::accumulated(Period::from_seconds(60))],
    )]);
    let grant = rules::decide(&esf, &at("2030-01-01")).unwrap();
    assert_eq!((grant.allowance(), grant.rendering_limit()), (Some(40), Some(60)));
    assert_eq!(
        rules::decide(&rules::charge(&esf, &grant, 500), &at("2030-01-01")).unwrap().rendering_limit(),
        Some(20)
    );
}
