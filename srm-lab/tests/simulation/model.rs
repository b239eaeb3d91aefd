//! The model: for each rights object, whether it exists and how much may be left. It knows no rules engine.

use srm_core::{Constraint, Esf};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Count,
    Time,
    /// A count, and a move export.
    Exportable,
    /// A count that pays for a child, which each device holds.
    Parent,
}

pub(crate) struct Item {
    pub id: &'static str,
    pub kind: Kind,
    pub esfs: usize,
    /// Uses or seconds in each ESF.
    pub amount: u32,
}

pub(crate) const CATALOGUE: [Item; 6] = [
    Item { id: "few", kind: Kind::Count, esfs: 1, amount: 3 },
    Item { id: "album", kind: Kind::Count, esfs: 3, amount: 40 },
    Item { id: "film", kind: Kind::Time, esfs: 1, amount: 500 },
    Item { id: "series", kind: Kind::Time, esfs: 2, amount: 45 },
    Item { id: "export", kind: Kind::Exportable, esfs: 1, amount: 20 },
    Item { id: "parent", kind: Kind::Parent, esfs: 1, amount: 30 },
];

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Site {
    Device(usize),
    Card(usize),
}

/// A copy of the rights that is not disabled, as a store has it.
#[derive(Debug)]
pub(crate) struct Sighting {
    pub site: Site,
    pub locked: bool,
    pub left: Vec<u64>,
}

pub(crate) fn left(esf: &Esf) -> u64 {
    let first =
        esf.permissions.first().and_then(|permission| permission.clauses.first()?.constraints.first());
    match first {
        Some(Constraint::Count { remaining, .. }) => (*remaining).into(),
        Some(Constraint::Accumulated { remaining, .. }) => remaining.seconds(),
        _ => 0,
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Life {
    Unissued,
    Live,
    Gone,
}

pub(crate) struct Account {
    pub life: Life,
    /// What is left if every attempt was charged, and if only what was delivered was.
    least: Vec<u64>,
    most: Vec<u64>,
}

impl Account {
    pub(crate) fn new(item: &Item) -> Self {
        let full = vec![item.amount.into(); item.esfs];
        Self { life: Life::Unissued, least: full.clone(), most: full }
    }

    pub(crate) fn has_some_left(&self, esf: usize) -> bool {
        self.least[esf] > 0
    }

    pub(crate) fn spend(&mut self, esf: usize, attempted: u64, delivered: u64) -> Result<(), String> {
        self.least[esf] = self.least[esf].saturating_sub(attempted);
        self.most[esf] = self.most[esf].checked_sub(delivered).ok_or("more was delivered than was left")?;
        Ok(())
    }

    pub(crate) fn export(&mut self, esf: usize, is_done: bool) {
        self.least[esf] = 0;
        if is_done {
            self.most[esf] = 0;
        }
    }

    pub(crate) fn audit(&mut self, sightings: &[Sighting], is_settled: bool) -> Result<(), String> {
        let seen = match (sightings, self.life) {
            ([], Life::Live) if is_settled => return Err("they are lost".into()),
            ([], _) => return Ok(()),
            ([_], Life::Gone) => return Err("they came back after they were removed".into()),
            ([seen], _) => seen,
            _ => return Err(format!("they are usable in two places: {sightings:?}")),
        };
        self.life = Life::Live;
        if seen.left.len() != self.least.len() || seen.locked && is_settled {
            return Err(format!("they are not whole and free: {seen:?}"));
        }
        if seen.left.iter().zip(&self.least).any(|(left, least)| left < least) {
            return Err(format!("they were charged too much: {seen:?}, where {:?} must be left", self.least));
        }
        // The holder of a lock may still owe a charge.
        if !seen.locked {
            if seen.left.iter().zip(&self.most).any(|(left, most)| left > most) {
                return Err(format!("a use was not paid: {seen:?}, where {:?} may be left", self.most));
            }
            self.least.clone_from(&seen.left);
            self.most.clone_from(&seen.left);
        }
        Ok(())
    }
}
