//! Rights, and where they are.

use serde::Serialize;
use srm_core::{Esf, Handle};

/// Where rights are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Place {
    /// On the connected card.
    Card,
    /// In the device's own store.
    Device,
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(if *self == Self::Card { "card" } else { "device" })
    }
}

/// One ESF and where it is. It never carries a key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Holding {
    /// Where it is.
    pub place: Place,
    /// On the card.
    pub handle: Option<Handle>,
    /// Whether its protection was verified when it was installed.
    pub verified: bool,
    /// Whether a use has it now.
    pub locked: bool,
    /// Disabled, until its move has ended.
    pub moving: bool,
    /// Whether the device adds a parent's permissions to it.
    pub inherits: bool,
    /// When to look for a new BCRO, if this device has installed one that says so.
    pub refresh: Option<srm_core::Time>,
    /// The rights and their state.
    pub esf: Esf,
}
