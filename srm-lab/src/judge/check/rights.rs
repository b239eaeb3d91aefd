//! Short ways to write the rights that cases start from.

use srm_core::channel::hmac_sha1;
use srm_core::{Action, Asset, Clause, Constraint, Esf, Period, Permission, Time};

pub(crate) const SONG: &str = "cid:song@example.com";

/// 2030-01-01T00:00:00Z.
pub(crate) fn start_time() -> Time {
    time(0)
}

/// So many seconds after the start.
pub(crate) fn time(seconds: i64) -> Time {
    Time::from_unix(1_893_456_000 + seconds).expect("cases keep to the years that ESF has")
}

/// Each content has a key of its own.
pub(crate) fn asset(content: &str) -> Asset {
    let hash = hmac_sha1(b"vsrm check", &[content.as_bytes()]);
    Asset::new(content, Some(std::array::from_fn::<_, 16, _>(|index| hash[index]).into()))
}

pub(crate) fn esf(id: &str, content: &str, permissions: Vec<Permission>) -> Esf {
    let mut esf = Esf::new(id);
    esf.assets.push(asset(content));
    esf.permissions = permissions;
    esf
}

/// Rights to play the song.
pub(crate) fn song(id: &str, constraints: Vec<Constraint>) -> Esf {
    esf(id, SONG, vec![Permission::of(Action::Play, constraints)])
}

/// Actions with their own constraints, under top-level ones.
pub(crate) fn shared(top: Vec<Constraint>, actions: Vec<(Action, Vec<Constraint>)>) -> Permission {
    let own = actions.into_iter().map(|(action, constraints)| Clause { action: Some(action), constraints });
    Permission { clauses: [Clause { action: None, constraints: top }].into_iter().chain(own).collect() }
}

pub(crate) fn count(original: u32, remaining: u32) -> Constraint {
    Constraint::Count { original, remaining }
}

pub(crate) fn dates(start: Option<i64>, end: Option<i64>) -> Constraint {
    Constraint::Datetime { start: start.map(time), end: end.map(time) }
}

pub(crate) fn period(text: &str) -> Period {
    text.parse().expect("cases write their durations well")
}

pub(crate) fn accumulated(length: &str) -> Constraint {
    Constraint::accumulated(period(length))
}

pub(crate) fn interval(length: &str, started: Option<i64>) -> Constraint {
    Constraint::Interval { length: period(length), started: started.map(time) }
}

pub(crate) fn system(name: &str) -> Constraint {
    Constraint::System { systems: vec![srm_core::System { uid: name.into(), version: "1.0".into() }] }
}
