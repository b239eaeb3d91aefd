use serde::{Deserialize, Serialize};

use super::{Certificate, Crl, PkiError, PrivateKey, Role, malformed};
use crate::{KeyId, Time};

const MAX_CHAIN: usize = 8;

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
    /// # Errors
    /// Unless the first certificate is for `key`.
    pub fn new(key: PrivateKey, chain: Vec<Certificate>) -> Result<Self, PkiError> {
        if chain.first().is_none_or(|own| *own.public_key() != key.public_key()) {
            return Err(malformed("identity")("the first certificate is not for this private key"));
        }
        Ok(Self { key, chain })
    }

    pub fn id(&self) -> KeyId {
        self.certificate().key_id()
    }

    pub fn key(&self) -> &PrivateKey {
        &self.key
    }

    pub fn certificate(&self) -> &Certificate {
        &self.chain[0]
    }

    pub fn chain(&self) -> &[Certificate] {
        &self.chain
    }
}

/// A trust anchor and the newest revocation list of each authority under it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trust {
    anchor: Certificate,
    crls: Vec<Crl>,
}

impl Trust {
    pub fn new(anchor: Certificate) -> Self {
        Self { anchor, crls: Vec::new() }
    }

    pub fn anchor(&self) -> &Certificate {
        &self.anchor
    }

    pub fn crls(&self) -> &[Crl] {
        &self.crls
    }

    /// Keeps `crl` if it is newer than the one held from its issuer, and says whether it was.
    /// `chain` supplies the signer if that is an intermediate authority.
    ///
    /// # Errors
    /// If neither the anchor nor an authority under it signed the list.
    pub fn accept(&mut self, crl: Crl, chain: &[Certificate]) -> Result<bool, PkiError> {
        let by_intermediate = |index: usize| {
            let signer = &chain[index];
            // An intermediate that takes the anchor's name must not displace the anchor's list.
            signer.tbs().subject() != self.anchor.tbs().subject()
                && signer.is_authority(0)
                && crl.is_signed_by(signer)
                && self.verify_path(&chain[index..]).is_ok()
        };
        if !crl.is_signed_by(&self.anchor) && !(0..chain.len().min(MAX_CHAIN)).any(by_intermediate) {
            return Err(malformed("revocation list")("it is not signed under the trust anchor"));
        }
        Ok(self.keep_newer(crl))
    }

    /// Takes in the newer lists of a copy that has the same anchor.
    pub fn merge(&mut self, other: &Self) {
        if self.anchor == other.anchor {
            for crl in &other.crls {
                self.keep_newer(crl.clone());
            }
        }
    }

    fn keep_newer(&mut self, crl: Crl) -> bool {
        match self.crls.iter_mut().find(|held| held.has_issuer_of(&crl)) {
            Some(held) if crl.is_newer_than(held) => *held = crl,
            Some(_) => return false,
            None => self.crls.push(crl),
        }
        true
    }

    /// Checks that `chain`, own certificate first, leads to the anchor and lets its holder act as `role`.
    ///
    /// # Errors
    /// Names the certificate at fault and the cause.
    pub fn verify(&self, chain: &[Certificate], role: Role, at: Time) -> Result<(), PkiError> {
        let path = self.verify_path(chain)?;
        path.iter().try_for_each(|certificate| certificate.check_validity(at))?;
        if !path[0].may_act_as(role) {
            return Err(path[0].untrusted(format!("its certificate is not for the role {role:?}")));
        }
        Ok(())
    }

    /// The part of `chain` below the anchor.
    fn verify_path<'a>(&self, chain: &'a [Certificate]) -> Result<&'a [Certificate], PkiError> {
        for (index, certificate) in chain.iter().enumerate().take(MAX_CHAIN) {
            if certificate.is_signed_by(&self.anchor) {
                let path = &chain[..=index];
                return match path.iter().find(|link| self.crls.iter().any(|crl| crl.revokes(link))) {
                    Some(revoked) => Err(PkiError::Revoked { subject: revoked.subject() }),
                    None => Ok(path),
                };
            }
            match chain.get(index + 1) {
                Some(issuer) if certificate.is_signed_by(issuer) && !issuer.is_authority(index) => {
                    return Err(certificate.untrusted("its issuer may not sign certificates"));
                }
                Some(issuer) if certificate.is_signed_by(issuer) => {}
                _ => {
                    return Err(certificate.untrusted(format!(
                        "it does not lead to the trust anchor \"{}\"",
                        self.anchor.subject()
                    )));
                }
            }
        }
        Err(malformed("certificate chain")(format!("it must have 1 to {MAX_CHAIN} certificates")))
    }
}
