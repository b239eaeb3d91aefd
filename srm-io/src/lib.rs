//! What vsrm's daemon, client and reader driver all need from the operating system.
//!
//! The other crates re-export what their users need. Modules hidden from this documentation are plumbing
//! between vsrm's own crates and are not part of the supported API.

#[doc(hidden)]
pub mod access;
mod address;
#[doc(hidden)]
pub mod database;
#[doc(hidden)]
pub mod file;
#[doc(hidden)]
pub mod frame;
#[doc(hidden)]
pub mod server;
#[doc(hidden)]
pub mod socket;
pub mod trace;

pub use address::Address;
pub use database::StoreError;
