#![doc = include_str!("../README.md")]

mod agent;
mod clock;
mod device;
mod error;
mod holding;
pub mod link;
mod obstacle;
pub mod transport;

pub use agent::{Agent, Installed, Options, Receipt, Relatives, SharedAgent, Use};
pub use clock::Clock;
pub use device::{Assume, Device, Pending, Settings, WriteMoment};
pub use error::{Error, ErrorKind};
pub use holding::{Holding, Place};
pub use obstacle::Obstacle;
pub use srm_core::{self as core, Action, ContentId, ContentKey, Denial, Esf, RoId, Time};
pub use srm_formats::{self as formats, Keys, Rights, convert};
pub use srm_io::{Address, StoreError, trace};
