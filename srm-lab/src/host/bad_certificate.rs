//! Certificates that a peer must refuse.

use srm_core::pki::{Authority, Identity, PrivateKey, Role, Terms};
use srm_core::{Random, Time};

use crate::error::Result;

/// What is wrong with a card's or a device's certificate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Flaw {
    /// It ended in 1971.
    Expired,
    /// It starts in the year 9000.
    NotYetValid,
    /// Another authority has signed it.
    OtherAuthority,
    /// It is a card's on a device, or a device's on a card.
    WrongRole,
}

impl Flaw {
    /// Certifies `key` with this flaw, where `authority` would have done it right.
    ///
    /// # Errors
    /// If `name` cannot be an X.509 common name.
    pub fn certify(
        self,
        authority: &Authority,
        mut role: Role,
        name: &str,
        key: PrivateKey,
    ) -> Result<Identity> {
        let random = &mut Random::system();
        let mut terms = Terms::default();
        let mut signer = authority.clone();
        match self {
            Self::Expired => terms.until = Time::from_unix(31_536_000),
            Self::NotYetValid => terms.from = Time::from_unix(221_845_392_000),
            Self::OtherAuthority => {
                signer = Authority::with_key("vsrm other authority", key.clone(), random)?
            }
            Self::WrongRole => role = if role == Role::Card { Role::Device } else { Role::Card },
        }
        Ok(signer.issue_with(role, name, key, &terms, random)?)
    }
}
