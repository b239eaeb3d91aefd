//! Keys that the tests of one process share, since making one takes a hundred times as long as a test's setup.

use std::sync::OnceLock;

use parking_lot::Mutex;
use srm_core::Random;
use srm_core::pki::{Authority, Identity, Role};

use crate::error::Result;
use crate::host::fixture::{USUAL_KEY, certify};

/// The identities that no living testbed has.
static IDLE: Mutex<Vec<(Role, Identity)>> = Mutex::new(Vec::new());

pub(super) fn authority() -> &'static Authority {
    static AUTHORITY: OnceLock<Authority> = OnceLock::new();
    AUTHORITY.get_or_init(|| {
        Authority::generate(USUAL_KEY, &mut Random::system()).expect("the size and the name are valid")
    })
}

/// Identities on loan. Nobody else gets them until this is dropped, so all that live at one time differ.
#[derive(Debug, Default)]
pub(super) struct Loans(Mutex<Vec<(Role, Identity)>>);

impl Loans {
    pub(super) fn borrow(&self, role: Role) -> Result<Identity> {
        let idle = IDLE.lock().extract_if(.., |(held, _)| *held == role).next();
        let identity = match idle {
            Some((_, identity)) => identity,
            None => {
                let name = format!("vsrm test {role:?} {}", hex::encode(Random::system().array::<4>()));
                certify(authority(), role, &name.to_lowercase(), USUAL_KEY)?
            }
        };
        self.0.lock().push((role, identity.clone()));
        Ok(identity)
    }
}

impl Drop for Loans {
    fn drop(&mut self) {
        IDLE.lock().append(self.0.get_mut());
    }
}
