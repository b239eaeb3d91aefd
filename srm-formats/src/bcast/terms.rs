//! A BCRO's permissions in the rights model, and back.

use srm_core::{Action, Clause, Constraint, Period, System, Time};

use super::{Descriptor, Permission};
use crate::error::{Error, Result};
use crate::rights::Draft;

/// By action type. A BCRO's export has no mode; a move is the one that grants less.
pub(super) const ACTIONS: [Action; 7] = [
    Action::Play,
    Action::Display,
    Action::Execute,
    Action::Print,
    Action::ExportMove,
    Action::Access,
    Action::Save,
];

const HASHED: &str = "sha1-64:";

/// `None` if the whole permission is withheld. An interval starts at `received`.
pub(super) fn to_model(
    permission: &Permission,
    received: Time,
    draft: &mut Draft,
) -> Option<srm_core::Permission> {
    let clause = |action: Option<Action>, descriptors, draft: &mut Draft| {
        let withheld = |tag: &u8| {
            draft.warn(|| {
                Error::malformed(format_args!(
                    "a constraint with the tag 0x{tag:02X} cannot be enforced, so {} is withheld",
                    action.map_or("its whole permission", Action::name)
                ))
            })
        };
        Some(Clause { action, constraints: constraints(descriptors, received).inspect_err(withheld).ok()? })
    };
    let mut clauses = vec![clause(None, &permission.constraints, draft)?];
    clauses.retain(|top_level| !top_level.constraints.is_empty());
    for (kind, descriptors) in &permission.actions {
        match ACTIONS.get(usize::from(*kind)) {
            Some(action) => clauses.extend(clause(Some(*action), descriptors, draft)),
            None => draft.warn(|| {
                Error::malformed(format_args!("the action type 0x{kind:02X} is unknown; it is skipped"))
            }),
        }
    }
    Some(srm_core::Permission { clauses })
}

/// The error is the tag of an unknown descriptor.
fn constraints(descriptors: &[Descriptor], received: Time) -> std::result::Result<Vec<Constraint>, u8> {
    let mut constraints = Vec::new();
    for descriptor in descriptors {
        let constraint = match descriptor {
            Descriptor::Count(count) => Constraint::count(*count),
            Descriptor::TimedCount { timer, count } => Constraint::timed_count(*count, *timer),
            Descriptor::Datetime { start, end } => Constraint::Datetime { start: *start, end: *end },
            Descriptor::Interval(seconds) => {
                Constraint::Interval { length: Period::from_seconds(*seconds), started: Some(received) }
            }
            Descriptor::Accumulated(seconds) => Constraint::accumulated(Period::from_seconds(*seconds)),
            Descriptor::Imsi(digits) => Constraint::Individual { identities: vec![format!("IMSI:{digits}")] },
            Descriptor::Wim(id) => {
                Constraint::Individual { identities: vec![format!("WIM:{}", hex::encode(id))] }
            }
            Descriptor::System { id, proprietary } => Constraint::System {
                systems: vec![System {
                    uid: format!("{HASHED}{}", hex::encode(id)),
                    version: hex::encode(proprietary),
                }],
            },
            Descriptor::Unknown { tag, .. } => return Err(*tag),
        };
        // Several individuals, or several systems, are alternatives.
        let name = constraint.name();
        match (constraints.iter_mut().find(|earlier: &&mut Constraint| earlier.name() == name), constraint) {
            (Some(Constraint::Individual { identities }), Constraint::Individual { identities: more }) => {
                identities.extend(more)
            }
            (Some(Constraint::System { systems }), Constraint::System { systems: more }) => {
                systems.extend(more)
            }
            (_, constraint) => constraints.push(constraint),
        }
    }
    Ok(constraints)
}

pub(super) fn from_model(permission: &srm_core::Permission, assets: Vec<u8>) -> Result<Permission> {
    let mut actions = Vec::new();
    for clause in &permission.clauses {
        let Some(action) = clause.action else { continue };
        let kind = (0..).zip(ACTIONS).find(|(_, known)| *known == action).map(|(kind, _)| kind);
        actions.push((
            kind.ok_or_else(|| {
                Error::malformed(
                    "a BCRO's export has no mode and is read as a move, so it cannot grant a copy",
                )
            })?,
            descriptors(clause.constraints.iter())?,
        ));
    }
    Ok(Permission { assets, constraints: descriptors(permission.top_level())?, actions })
}

fn descriptors<'a>(constraints: impl Iterator<Item = &'a Constraint>) -> Result<Vec<Descriptor>> {
    let mut list = Vec::new();
    let mut lists_seen = Vec::new();
    for constraint in constraints {
        let before = list.len();
        match constraint {
            Constraint::Count { original, .. } => list.push(Descriptor::Count(*original)),
            Constraint::TimedCount { original, timer, .. } => {
                list.push(Descriptor::TimedCount { timer: *timer, count: *original })
            }
            Constraint::Datetime { start, end } => {
                list.push(Descriptor::Datetime { start: *start, end: *end })
            }
            Constraint::Interval { length, .. } => list.push(Descriptor::Interval(length.seconds())),
            Constraint::Accumulated { original, .. } => {
                list.push(Descriptor::Accumulated(original.seconds()))
            }
            Constraint::Individual { identities } => {
                list.extend(identities.iter().map(|id| individual(id)).collect::<Result<Vec<_>>>()?)
            }
            Constraint::System { systems } => list.extend(systems.iter().map(system)),
        }
        if matches!(constraint, Constraint::Individual { .. } | Constraint::System { .. }) {
            if list.len() == before || lists_seen.contains(&constraint.name()) {
                return Err(Error::malformed(format_args!(
                    "a BCRO cannot carry an empty {0} constraint, or two {0} constraints that both apply",
                    constraint.name()
                )));
            }
            lists_seen.push(constraint.name());
        }
    }
    Ok(list)
}

fn individual(identity: &str) -> Result<Descriptor> {
    let descriptor = match identity.split_once(':') {
        Some(("IMSI", digits)) => Some(Descriptor::Imsi(digits.into())),
        Some(("WIM", id)) => hex::decode(id).ok().map(Descriptor::Wim),
        _ => None,
    };
    descriptor.ok_or_else(|| {
        Error::malformed(format_args!(
            "a BCRO names an individual as IMSI:digits or WIM:hex, not as \"{identity}\""
        ))
    })
}

fn system(system: &System) -> Descriptor {
    let id = |uid: &str| hex::FromHex::from_hex(uid.strip_prefix(HASHED)?).ok();
    Descriptor::System {
        id: id(&system.uid).or_else(|| id(&System::hashed_uid(&system.uid))).unwrap_or_default(),
        proprietary: Vec::new(),
    }
}
