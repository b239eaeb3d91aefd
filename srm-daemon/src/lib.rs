//! The virtual SRM card, and the daemon that offers it on sockets and in PC/SC readers.
//!
//! The card keeps these promises:
//!
//! 1. A reply of success means the change is on disk. A cut leaves the old state or the new one.
//! 2. State only narrows. The card checks this itself.
//! 3. A content key goes only to the holder of a lock or a move, or in answer to a paid use.
//! 4. A lock belongs to a device and outlives power loss.
//! 5. An operation id is acted on at most once, and its outcome can be asked for.
//! 6. Rights that are moving out are unusable until the receiving device says how the move ended.
//! 7. The card has no clock.
//!
//! The crate has four layers, and each knows only those below it: the front ends, a [`Slot`] that owns power,
//! faults and the trace, a card behind [`Contact`], and the store of vsrm's own card.
//!
//! ```
//! use srm_daemon::{Card, CardConfig};
//!
//! let card = Card::in_memory(CardConfig::open())?;
//! let response = card.session().transmit(&[0x00, 0x84, 0x00, 0x00, 0x08])?;
//! assert_eq!(response[8..], [0x90, 0x00]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod backend;
mod card;
mod daemon;
mod error;
mod frontends;
mod registry;
mod slot;
mod store;

pub use backend::{Contact, Lost, Silence, Supply};
pub use card::config::CardConfig;
pub use card::image::Image;
pub use daemon::{Daemon, DaemonConfig, SharedSocket, Vpcd};
pub use error::Error;
pub use frontends::control::send_control;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use frontends::fuzzing;
pub use frontends::usb::UsbId;
pub use slot::card::Card;
pub use slot::control::{Control, Report, Status};
pub use slot::faults::{Cut, Effect, Fault, Header};
pub use slot::session::Session;
pub use slot::state::{Sensor, Slot};
pub use srm_io::{Address, StoreError};
