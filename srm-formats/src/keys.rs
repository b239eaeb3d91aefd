//! What a conversion may use to open and verify rights.

use serde::{Deserialize, Serialize};
use srm_core::Time;
use srm_core::pki::{Certificate, PrivateKey, Trust};

use crate::bcast::Registration;
use crate::cipher::{Key, kdf};

/// What a conversion may use to open and verify rights. `Debug` hides it all.
#[derive(Clone)]
#[non_exhaustive]
pub struct Keys {
    /// DRM time: certificates must be valid at it, and a broadcast interval starts at it.
    pub at: Time,
    /// Leaves content keys out, unread.
    pub omit_content_keys: bool,
    /// Unwraps the content keys of bare REL.
    pub rek: Option<[u8; 16]>,
    /// Opens rights objects that are for the device.
    pub device: Option<PrivateKey>,
    /// Open rights objects that are for a domain.
    pub domains: Vec<Domain>,
    /// What issuers' certificates must lead to.
    pub trust: Option<Trust>,
    /// Issuers' certificates, for objects that do not carry them. With `bak` or `bcro_key` they are trusted
    /// as given.
    pub issuers: Vec<Certificate>,
    /// Open broadcast rights objects.
    pub registrations: Vec<Registration>,
    /// Checks a BCRO's MAC, in place of a registration.
    pub bak: Option<[u8; 20]>,
    /// Decrypts a BCRO's key material, in place of a registration.
    pub bcro_key: Option<[u8; 16]>,
}

impl Keys {
    /// No keys: enough for rights in the clear.
    pub fn new(at: Time) -> Self {
        Self {
            at,
            omit_content_keys: false,
            rek: None,
            device: None,
            domains: Vec::new(),
            trust: None,
            issuers: Vec::new(),
            registrations: Vec::new(),
            bak: None,
            bcro_key: None,
        }
    }
}

impl std::fmt::Debug for Keys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Keys")
    }
}

/// One generation of a domain and its key. The id's last three digits are the generation.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Domain {
    id: String,
    #[serde(with = "hex")]
    key: Key,
}

impl Domain {
    /// A domain of this id, whose last three digits are its generation.
    pub fn new(id: impl Into<String>, key: [u8; 16]) -> Self {
        Self { id: id.into(), key }
    }

    /// The domain `id` of an issuer that derives all generations from `secret` as a hash chain.
    pub fn from_secret(id: &str, secret: &[u8]) -> Self {
        let (name, generation) = generation(id).unwrap_or((id, 999));
        let last = crate::cipher::head(&srm_core::channel::hmac_sha1(secret, &[b"domain ", name.as_bytes()]));
        Self::new(id, (generation..999).fold(last, |key, _| kdf(&key)))
    }

    /// Its id, with the generation.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The key of that generation.
    pub fn key(&self) -> &[u8; 16] {
        &self.key
    }

    /// Whether `id` names this domain, in any generation.
    pub fn is_generation_of(&self, id: &str) -> bool {
        self.id == id || generation(&self.id).zip(generation(id)).is_some_and(|(own, other)| own.0 == other.0)
    }

    /// The key of `id`, if that is this generation or, by hash chaining, an older one.
    pub(crate) fn key_for(&self, id: &str) -> Option<Key> {
        match (generation(&self.id), generation(id)) {
            (Some((held, newest)), Some((name, wanted))) if held == name && wanted <= newest => {
                Some((wanted..newest).fold(self.key, |key, _| kdf(&key)))
            }
            _ => (self.id == id).then_some(self.key),
        }
    }
}

fn generation(id: &str) -> Option<(&str, u16)> {
    let (name, digits) = id.split_at_checked(id.len().checked_sub(3)?)?;
    if digits.starts_with('+') {
        return None;
    }
    Some((name, digits.parse().ok()?))
}

impl std::fmt::Debug for Domain {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Domain({:?})", self.id)
    }
}
