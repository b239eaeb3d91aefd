#![doc = include_str!("../README.md")]

mod agent;
mod clock;
mod device;
mod error;
mod holding;
pub mod link;
mod media;
pub mod transport;

pub use agent::{
    Agent, Availability, CardState, InstallReport, Installed, Options, Playback, Receipt, Relatives,
    SharedAgent, Use, UseState, UseStatus,
};
pub use clock::Clock;
pub use device::{Assume, Device, Pending, Settings, WriteMoment};
pub use error::{Error, ErrorKind, Obstacle, Reason};
pub use holding::{Holding, Place};
pub use media::Media;
pub use srm_core::{self as core, Action, ContentId, ContentKey, Denial, Esf, Limits, RoId, Time};
pub use srm_formats::{self as formats, Keys, Rights, convert};
pub use srm_io::{Address, StoreError, trace};

/// The version of this library.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
