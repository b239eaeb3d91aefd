//! Running things: cards, devices and daemons, in a home or for one test.

pub(crate) mod bad_certificate;
pub(crate) mod bridge;
pub(crate) mod external;
pub(crate) mod fixture;
pub(crate) mod home;
pub(crate) mod in_process;
pub(crate) mod pem;
pub(crate) mod preset_state;
pub(crate) mod scratch;
pub(crate) mod testbed;
