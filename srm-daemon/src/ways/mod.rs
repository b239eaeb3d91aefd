//! The ways to a slot: the APDU socket, the control socket and vpcd.

pub(crate) mod controls;
pub(crate) mod daemon;
pub(crate) mod rack;
pub(crate) mod socket;
pub(crate) mod vpcd;
