//! A private key with its certificates.

use serde::{Deserialize, Serialize};

use super::path::MAX_CHAIN;
use super::{Certificate, PkiError, PrivateKey, malformed};
use crate::KeyId;

/// A private key and the certificates that vouch for it, its own first.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Identity {
    key: PrivateKey,
    chain: Vec<Certificate>,
}

#[derive(Deserialize)]
struct Unchecked {
    key: PrivateKey,
    chain: Vec<Certificate>,
}

impl TryFrom<Unchecked> for Identity {
    type Error = PkiError;

    fn try_from(Unchecked { key, chain }: Unchecked) -> Result<Self, PkiError> {
        Self::new(key, chain)
    }
}

impl Identity {
    /// An identity with the chain as it is given.
    ///
    /// # Errors
    /// Unless the first certificate is for `key`.
    pub fn new(key: PrivateKey, chain: Vec<Certificate>) -> Result<Self, PkiError> {
        if chain.first().is_none_or(|own| *own.public_key() != key.public_key()) {
            return Err(malformed("identity")("the first certificate is not for this private key"));
        }
        Ok(Self { key, chain })
    }

    /// An identity from certificates in any order: the one for `key`, then its issuers, and no others.
    ///
    /// # Errors
    /// If none is for `key`.
    pub fn from_bundle(key: PrivateKey, mut bundle: Vec<Certificate>) -> Result<Self, PkiError> {
        let public = key.public_key();
        let own = bundle.iter().position(|certificate| *certificate.public_key() == public);
        let own =
            own.ok_or_else(|| malformed("identity")("the certificates are not for this private key"))?;
        let mut chain = vec![bundle.remove(own)];
        let mut next = 0;
        while let Some(link) = chain.get(next).cloned() {
            for issuer in bundle.extract_if(.., |issuer| link.is_signed_by(issuer)) {
                if chain.len() < MAX_CHAIN && !chain.contains(&issuer) {
                    chain.push(issuer);
                }
            }
            next += 1;
        }
        Ok(Self { key, chain })
    }

    /// The id of its key, by which cards know a device.
    pub fn id(&self) -> KeyId {
        self.certificate().key_id()
    }

    /// Its private key.
    pub fn key(&self) -> &PrivateKey {
        &self.key
    }

    /// Its own certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.chain[0]
    }

    /// Its own certificate, then those of its issuers.
    pub fn chain(&self) -> &[Certificate] {
        &self.chain
    }
}
