//! What a virtual SRM card and its agents have in common. Nothing here touches a file or a socket.
//!
//! ```
//! use srm_core::{rules, Action, Asset, Constraint, Esf, Permission, Usage};
//!
//! let mut esf = Esf::new("ro-1");
//! esf.assets.push(Asset::new("cid:song", None));
//! esf.permissions.push(Permission::of(Action::Play, vec![Constraint::count(1)]));
//!
//! let usage = Usage::new("cid:song", Action::Play, "2030-01-01".parse()?);
//! let grant = rules::decide(&esf, &usage)?;
//! let after = rules::charge(&esf, &grant, 0);
//! assert_eq!(rules::decide(&after, &usage).unwrap_err().to_string(), "count: no uses are left");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// The handshake alone uses some of the channel and the codec.
#![cfg_attr(not(feature = "pki"), allow(dead_code))]

pub mod apdu;
mod atr;
pub mod channel;
mod class;
mod codec;
mod describe;
mod esf;
#[cfg(feature = "pki")]
pub mod handshake;
mod ids;
pub mod iso;
mod key;
mod limits;
pub mod message;
mod model;
mod narrowing;
#[cfg(feature = "pki")]
pub mod pki;
mod random;
pub mod reply;
pub mod rules;
mod status;
mod time;
mod transmission;

pub use atr::{Atr, AtrError, Protocol};
pub use codec::{DecodeError, Field, TooLarge};
pub use describe::Printable;
pub use ids::{CardId, ContentId, Handle, KeyId, OperationId, RoId};
pub use key::ContentKey;
pub use limits::Limits;
pub use model::{Action, Asset, Clause, Constraint, Esf, Permission, System};
pub use random::Random;
pub use rules::{Denial, Usage};
pub use status::StatusWord;
pub use time::{ParseError, Period, Time};
pub use transmission::Transmission;
