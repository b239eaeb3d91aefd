//! The test lab: where vsrm's card and its agent meet.
//!
//! This test pulls the card out of the reader right after a move has reached it:
//!
//! ```
//! use srm_client::core::{Asset, Constraint, Permission};
//! use srm_client::{Action, Agent, Esf, Options, Place, Rights};
//! use srm_daemon::{Card, CardConfig, Control, Cut};
//! use srm_lab::{Fixture, InProcess};
//!
//! let card = Card::in_memory(CardConfig::open())?;
//! let mut agent = Agent::new(Fixture::new()?.device()?, Options::default())?;
//! agent.connect(InProcess::new(&card))?;
//!
//! let mut esf = Esf::new("ro-1");
//! esf.assets.push(Asset::new("cid:song", None));
//! esf.permissions.push(Permission::of(Action::Play, vec![Constraint::count(3)]));
//! let rights = Rights::from_esfs(vec![esf])?;
//! agent.install(&rights, Place::Device)?;
//!
//! card.control(Control::Tear { cut: Cut::AfterWrite(1), stay_out: true })?;
//! assert!(agent.move_rights(rights.id(), Place::Card).is_err());
//!
//! card.control(Control::Insert)?;
//! agent.connect(InProcess::new(&card))?;
//! let places: Vec<_> = agent.list()?.iter().map(|holding| holding.place).collect();
//! assert_eq!(places, [Place::Card]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod bridge;
pub mod check;
mod elsewhere;
mod error;
mod fixture;
mod flaw;
mod home;
mod html;
mod in_process;
mod junit;
mod names;
mod pem;
mod process;
pub mod referee;
pub mod script;
pub mod sweep;
mod testbed;
pub mod trace;
mod wear;

pub use bridge::Bridge;
pub use elsewhere::Elsewhere;
pub use error::Error;
pub use fixture::Fixture;
pub use flaw::Flaw;
pub use home::{Home, Serving, settle_before_deleting};
pub use in_process::InProcess;
pub use names::{instruction_named, instruction_names};
pub use pem::pem_files;
pub use testbed::{Setup, Testbed};
pub use wear::Wear;

/// Upper-case hex with spaces, as scriptor prints it.
pub fn spaced_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" ")
}

/// Like [`spaced_hex`], with the middle of a long run left out.
fn brief_hex(bytes: &[u8]) -> String {
    match bytes.len() {
        ..=300 => spaced_hex(bytes),
        length => {
            format!("{} ... {} ({length} bytes)", spaced_hex(&bytes[..48]), spaced_hex(&bytes[length - 16..]))
        }
    }
}
