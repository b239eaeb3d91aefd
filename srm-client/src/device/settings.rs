use serde::{Deserialize, Serialize};
use srm_core::Time;
use srm_core::pki::{Identity, Trust};
use srm_formats::bcast::Registration;
use srm_formats::{Domain, Keys};

/// Who a device is and what it accepts.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settings {
    pub identity: Identity,
    pub trust: Trust,
    /// What individual constraints are held against, such as `IMSI:001010123456789`.
    pub identities: Vec<String>,
    /// What system constraints are held against, unless a use names its own.
    pub systems: Vec<String>,
    pub domains: Vec<Domain>,
    pub registrations: Vec<Registration>,
    pub refuse_unverified: bool,
    /// Without it the device may not record.
    pub secure_time: bool,
}

impl Settings {
    pub fn new(identity: Identity, trust: Trust) -> Self {
        Self {
            identity,
            trust,
            identities: Vec::new(),
            systems: Vec::new(),
            domains: Vec::new(),
            registrations: Vec::new(),
            refuse_unverified: false,
            secure_time: true,
        }
    }

    /// What [`crate::convert`] needs to open rights that were made for this device.
    pub fn keys(&self, at: Time) -> Keys {
        let mut keys = Keys::new(at);
        (keys.device, keys.trust) = (Some(self.identity.key().clone()), Some(self.trust.clone()));
        (keys.domains, keys.registrations) = (self.domains.clone(), self.registrations.clone());
        keys
    }
}
