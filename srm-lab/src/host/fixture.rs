//! Credentials for a card and a device in memory.

use srm_client::{Device, Settings};
use srm_core::Random;
use srm_core::pki::{Authority, Identity, PrivateKey, Role, Trust};
use srm_daemon::CardConfig;

use crate::error::Result;

/// The smallest that the card takes, and so the fastest.
const BITS: usize = 1024;

/// A throwaway PKI in memory, with short keys. Make one and let tests share it.
#[derive(Debug, Clone)]
pub struct Fixture {
    authority: Authority,
    card: Identity,
    device: Identity,
}

impl Fixture {
    /// A new authority, with a card's and a device's credentials.
    ///
    /// # Errors
    /// If a certificate cannot be made.
    pub fn new() -> Result<Self> {
        let authority = Authority::generate(BITS, &mut Random::system())?;
        Ok(Self {
            card: certify(&authority, Role::Card)?,
            device: certify(&authority, Role::Device)?,
            authority,
        })
    }

    /// The authority that has issued its certificates.
    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    /// Trust in that authority.
    pub fn trust(&self) -> Trust {
        self.authority.trust()
    }

    /// A new key with its certificate.
    ///
    /// # Errors
    /// If the certificate cannot be made.
    pub fn identity(&self, role: Role) -> Result<Identity> {
        certify(&self.authority, role)
    }

    /// A secure card. Each has its own id, and all share one key.
    pub fn secure_card(&self) -> CardConfig {
        CardConfig::secure(self.card.clone(), self.trust())
    }

    /// The settings of the fixture's one device.
    pub fn settings(&self) -> Settings {
        Settings::new(self.device.clone(), self.trust())
    }

    /// That device, empty and in memory.
    ///
    /// # Errors
    /// If SQLite cannot start.
    pub fn device(&self) -> Result<Device> {
        Ok(Device::in_memory(&self.settings())?)
    }
}

fn certify(authority: &Authority, role: Role) -> Result<Identity> {
    let random = &mut Random::system();
    Ok(authority.issue(
        role,
        &format!("vsrm test {role:?}").to_lowercase(),
        PrivateKey::generate(BITS, random)?,
        random,
    )?)
}
