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

mod error;
mod host;
mod judge;
mod view;

pub use error::Error;
pub use host::bad_certificate::Flaw;
pub use host::bridge::Bridge;
pub use host::external::Elsewhere;
pub use host::fixture::Fixture;
pub use host::home::{Home, Serving, settle_before_deleting};
pub use host::in_process::InProcess;
pub use host::pem::pem_files;
pub use host::preset_state::Wear;
pub use host::testbed::{Setup, Testbed};
pub use judge::{check, referee, sweep};
pub use view::names::{instruction_named, instruction_names};
pub use view::{script, trace};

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
