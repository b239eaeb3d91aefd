//! Where a sweep cuts.

use std::fmt;
use std::str::FromStr;

use srm_daemon::Cut;

/// What loses power.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Side {
    /// The card, which stays out until the agent has given up.
    Card,
    /// The card, which comes straight back.
    Bounce,
    /// The agent's process.
    Agent,
}

impl Side {
    pub(super) const ALL: [Self; 3] = [Self::Card, Self::Bounce, Self::Agent];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Card => "card",
            Self::Bounce => "bounce",
            Self::Agent => "agent",
        }
    }
}

/// One cut, written like `card:after-write-1`. A write is one of that side's own store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Point {
    /// What loses power.
    pub side: Side,
    /// Where.
    pub cut: Cut,
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.side.name(), self.cut)
    }
}

impl FromStr for Point {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.to_lowercase();
        let (side, cut) = text.split_once(':').unwrap_or(("card", &text));
        let side = Side::ALL
            .into_iter()
            .find(|known| known.name() == side)
            .ok_or_else(|| format!("{side:?} is not card, bounce or agent"))?;
        Ok(Self { side, cut: cut.parse()? })
    }
}

impl serde::Serialize for Point {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// What happened in one phase, and so where it can be cut.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Counts {
    pub apdus: u64,
    pub card_writes: u64,
    pub agent_writes: u64,
}

impl Counts {
    pub(super) fn has_writes(self) -> bool {
        self.card_writes + self.agent_writes > 0
    }

    pub(super) fn points(self, sides: &[Side]) -> impl Iterator<Item = Point> {
        sides.iter().flat_map(move |&side| {
            let writes = if side == Side::Agent { self.agent_writes } else { self.card_writes };
            Cut::all(self.apdus, writes).map(move |cut| Point { side, cut })
        })
    }
}
