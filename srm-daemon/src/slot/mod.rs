//! Power, faults and the trace, for whatever card is in the slot.

pub(crate) mod card;
pub(crate) mod control;
pub(crate) mod faults;
pub(crate) mod power;
pub(crate) mod session;
pub(crate) mod state;
