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
//! ```
//! use srm_daemon::{Card, CardConfig};
//!
//! let card = Card::in_memory(CardConfig::open())?;
//! let response = card.session().transmit(&[0x00, 0x84, 0x00, 0x00, 0x08])?;
//! assert_eq!(response[8..], [0x90, 0x00]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod application;
mod card;
mod chaining;
mod commands;
mod config;
mod control;
mod daemon;
mod faults;
mod image;
mod pool;
mod power;
mod rack;
mod schema;
mod session;
mod socket;
mod store;
mod vpcd;

pub use card::{Card, Error};
pub use config::CardConfig;
pub use control::{Control, Report, Status};
pub use daemon::{Daemon, DaemonConfig, Vpcd};
pub use faults::{Cut, Effect, Fault};
pub use image::Image;
pub use session::{Lost, Session};
pub use socket::send_control;
pub use srm_io::{Address, StoreError};
