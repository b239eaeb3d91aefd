//! Front ends: how clients and readers reach a slot.

pub(crate) mod control;
pub(crate) mod socket;
pub(crate) mod vpcd;
