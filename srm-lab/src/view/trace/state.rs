//! What the exchanges have shown of a card's rights.

use std::collections::BTreeMap;

use srm_core::message::{Change, Request};
use srm_core::reply::{Entry, Hold, Reply};
use srm_core::{Esf, Handle, Printable, RoId, Time};

/// The most ESFs that one exchange lists.
const MOST_SHOWN: usize = 12;
const LOCKED: &str = " (locked)";
const MOVING: &str = " (moving)";

/// One card's ESFs, as they were last seen.
#[derive(Debug, Default)]
pub(super) struct KnownRights {
    seen: BTreeMap<Handle, Seen>,
    latest: Option<Handle>,
}

#[derive(Debug)]
struct Seen {
    esf: Esf,
    hold: &'static str,
}

impl KnownRights {
    /// Takes in a command that succeeded, and returns what it changed.
    pub(super) fn apply(&mut self, request: Request, reply: Reply) -> Vec<String> {
        match (request, reply) {
            (Request::Change(_, change), reply) => return self.change(change, reply),
            (Request::InstallSeveral(all), Reply::Handles(handles)) => {
                let esfs = all.into_iter().flat_map(|one| one.bundle.esfs);
                return handles
                    .into_iter()
                    .zip(esfs)
                    .flat_map(|(handle, esf)| self.see(handle, esf, ""))
                    .collect();
            }
            (_, Reply::Page { entries, .. }) => entries.into_iter().for_each(|entry| self.see_entry(entry)),
            (_, Reply::Entry(entry)) => self.see_entry(entry),
            _ => {}
        }
        Vec::new()
    }

    /// A line for each ESF, the one that was seen last first.
    pub(super) fn lines(&self) -> Vec<String> {
        let latest = self.latest.and_then(|handle| self.seen.get_key_value(&handle));
        let others = self.seen.iter().filter(|(handle, _)| Some(**handle) != self.latest);
        let line = |(handle, Seen { esf, hold }): (&Handle, &Seen)| {
            let terms: Vec<_> =
                describe(esf).iter().map(|(action, left)| format!("{action}: {left}")).collect();
            format!("handle {handle}: {}{hold} {}", esf.id, terms.join("; "))
        };
        let mut lines: Vec<_> = latest.into_iter().chain(others).take(MOST_SHOWN).map(line).collect();
        if self.seen.len() > MOST_SHOWN {
            lines.push(format!("and {} more", self.seen.len() - MOST_SHOWN));
        }
        lines
    }

    fn change(&mut self, change: Change, reply: Reply) -> Vec<String> {
        match (change, reply) {
            (
                Change::Install(bundle)
                | Change::MoveIn(bundle)
                | Change::InstallIssued(_, bundle)
                | Change::MoveInIssued(_, bundle),
                Reply::Handles(handles),
            ) => handles
                .into_iter()
                .zip(bundle.esfs)
                .flat_map(|(handle, esf)| self.see(handle, esf, ""))
                .collect(),
            (Change::Consume { handle, .. }, Reply::Consumed { state, .. }) => self.see(handle, state, ""),
            (Change::Update { handle, state, release: false, .. }, _) => self.see(handle, state, LOCKED),
            (Change::Update { handle, state, .. }, _) => {
                [self.see(handle, state, ""), vec![format!("handle {handle} is free")]].concat()
            }
            (Change::Lock(handle), Reply::Locked(state)) => {
                self.see(handle, state, LOCKED);
                vec![format!("handle {handle} is locked")]
            }
            (Change::Release { handle, .. }, _) => {
                self.seen.entry(handle).and_modify(|seen| seen.hold = "");
                vec![format!("handle {handle} is free")]
            }
            (Change::MoveOut(id), _) => {
                self.set_hold(&id, MOVING);
                vec![format!("{id} is disabled")]
            }
            (Change::MoveAbort { id, .. }, _) => {
                self.set_hold(&id, "");
                vec![format!("{id} is usable again")]
            }
            (Change::Remove(id) | Change::MoveCommit { id, .. }, _) => {
                self.seen.retain(|_, seen| seen.esf.id != id);
                vec![format!("{id} is deleted")]
            }
            _ => Vec::new(),
        }
    }

    fn see_entry(&mut self, entry: Entry) {
        let hold = match entry.hold {
            Hold::Locked { .. } => LOCKED,
            Hold::Moving { .. } => MOVING,
            _ => "",
        };
        self.see(entry.handle, entry.esf, hold);
    }

    fn see(&mut self, handle: Handle, esf: Esf, hold: &'static str) -> Vec<String> {
        let changes = differences(self.seen.get(&handle).map(|seen| &seen.esf), &esf);
        self.seen.insert(handle, Seen { esf: esf.without_keys(), hold });
        self.latest = Some(handle);
        changes
    }

    fn set_hold(&mut self, id: &RoId, hold: &'static str) {
        self.seen.values_mut().filter(|seen| seen.esf.id == *id).for_each(|seen| seen.hold = hold);
    }
}

fn describe(esf: &Esf) -> Vec<(srm_core::Action, String)> {
    // At this early time nothing reads as expired.
    esf.describe(Time::from(std::time::UNIX_EPOCH))
}

/// The actions whose terms read differently now, or all of them if the old state was never seen.
fn differences(old: Option<&Esf>, new: &Esf) -> Vec<String> {
    let id = Printable(new.id.as_str());
    let before = old.filter(|old| old.id == new.id).map(describe).unwrap_or_default();
    if new.permissions.is_empty() && !before.is_empty() {
        return vec![format!("{id} has ended")];
    }
    let line = |(index, (action, now))| match before.get(index) {
        Some((_, was)) if *was == now => None,
        Some((_, was)) => Some(format!("{id} {action}: {was} -> {now}")),
        None => Some(format!("{id} {action}: {now}")),
    };
    describe(new).into_iter().enumerate().filter_map(line).collect()
}
