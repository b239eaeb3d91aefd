//! RSA keys, with the paddings that OMA DRM uses.

use std::sync::Arc;

use rsa::pkcs1::DecodeRsaPrivateKey;
use rsa::pkcs8::{DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey};
use rsa::traits::PublicKeyParts;
use rsa::{BoxedUint, hazmat};
use sha1::{Digest, Sha1};
use zeroize::Zeroizing;

use super::{PkiError, documents, malformed, serde_as_der, to_pem};
use crate::{KeyId, Random};

const BITS: std::ops::RangeInclusive<usize> = 1024..=4096;

/// An RSA public key of 1024 to 4096 bits. OAEP and PSS use SHA-1, as OMA DRM does.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicKey(pub(super) rsa::PublicKey);

impl PublicKey {
    /// Reads a DER SubjectPublicKeyInfo.
    ///
    /// # Errors
    /// If it is not an RSA key of a supported size.
    pub fn from_der(der: &[u8]) -> Result<Self, PkiError> {
        let key = Self(rsa::PublicKey::from_public_key_der(der).map_err(malformed("RSA public key"))?);
        check_size(key.size() * 8)?;
        Ok(key)
    }

    /// Its SubjectPublicKeyInfo.
    pub fn der(&self) -> Vec<u8> {
        self.0.to_public_key_der().expect("an RSA key has a DER form").into_vec()
    }

    /// The SHA-1 of its SubjectPublicKeyInfo, by which OMA DRM names devices and issuers.
    pub fn id(&self) -> KeyId {
        KeyId(Sha1::digest(self.der()).into())
    }

    /// The length of the modulus in bytes.
    pub fn size(&self) -> usize {
        self.0.size()
    }

    /// Whether `signature` is this key's, by RSA-PSS with SHA-1.
    pub fn pss_verify(&self, message: &[u8], signature: &[u8]) -> bool {
        self.0.pss_verify::<Sha1>(message, signature).is_ok()
    }

    /// RSA without padding, as RSA-KEM needs it. `None` unless `number` is below the modulus.
    pub fn raw_encrypt(&self, number: &[u8]) -> Option<Vec<u8>> {
        Some(self.to_octets(&hazmat::rsa_encrypt(&self.0, &self.to_number(number)?).ok()?))
    }

    pub(crate) fn oaep_encrypt(&self, secret: &[u8], random: &mut Random) -> Result<Vec<u8>, PkiError> {
        self.0
            .oaep_encrypt_with_rng::<Sha1, _>(random.generator(), secret)
            .map_err(malformed("RSA public key"))
    }

    fn to_number(&self, octets: &[u8]) -> Option<BoxedUint> {
        BoxedUint::from_be_slice(octets, self.0.n_bits_precision())
            .ok()
            .filter(|number| number < self.0.n().as_ref())
    }

    fn to_octets(&self, number: &BoxedUint) -> Vec<u8> {
        let bytes = Zeroizing::new(number.to_be_bytes());
        bytes[bytes.len() - self.size()..].into()
    }
}

serde_as_der!(PublicKey);

/// An RSA private key. `Debug` hides it; serde writes it out.
#[derive(Clone)]
pub struct PrivateKey(pub(super) Arc<rsa::PrivateKey>);

impl PrivateKey {
    /// A new key with a modulus of so many bits.
    ///
    /// # Errors
    /// Unless `bits` is from 1024 to 4096.
    pub fn generate(bits: usize, random: &mut Random) -> Result<Self, PkiError> {
        check_size(bits)?;
        rsa::PrivateKey::new(random.generator(), bits)
            .map(|key| Self(Arc::new(key)))
            .map_err(malformed("RSA key"))
    }

    /// Reads PKCS #8 or PKCS #1, in PEM or DER.
    ///
    /// # Errors
    /// If it is not an unencrypted RSA key of a supported size.
    pub fn load(bytes: &[u8]) -> Result<Self, PkiError> {
        Self::from_der(&Zeroizing::new(documents(bytes, "PRIVATE KEY", "RSA private key")?)[0])
    }

    fn from_der(der: &[u8]) -> Result<Self, PkiError> {
        let key = rsa::PrivateKey::from_pkcs8_der(der)
            .or_else(|error| rsa::PrivateKey::from_pkcs1_der(der).map_err(|_| error))
            .map_err(malformed("RSA private key"))?;
        check_size(key.size() * 8)?;
        Ok(Self(Arc::new(key)))
    }

    fn der(&self) -> Zeroizing<Vec<u8>> {
        self.0.to_pkcs8_der().expect("an RSA key has a DER form").to_bytes()
    }

    /// PKCS #8.
    pub fn to_pem(&self) -> String {
        to_pem("PRIVATE KEY", &self.der())
    }

    /// Its public half.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.0.to_public_key())
    }

    /// Signs by RSA-PSS with SHA-1.
    pub fn pss_sign(&self, message: &[u8], random: &mut Random) -> Vec<u8> {
        self.0
            .pss_sign_with_rng::<Sha1, _>(random.generator(), message)
            .expect("the key is large enough for SHA-1")
    }

    /// Undoes [`PublicKey::raw_encrypt`]; the result is as long as the modulus.
    pub fn raw_decrypt(&self, octets: &[u8], random: &mut Random) -> Option<Vec<u8>> {
        let public = self.public_key();
        let number =
            hazmat::rsa_decrypt_and_check(&*self.0, Some(random.generator()), &public.to_number(octets)?);
        Some(public.to_octets(&Zeroizing::new(number.ok()?)))
    }

    pub(crate) fn oaep_decrypt(&self, sealed: &[u8], random: &mut Random) -> Option<Zeroizing<Vec<u8>>> {
        self.0.oaep_decrypt_with_rng::<Sha1, _>(random.generator(), sealed).ok().map(Zeroizing::new)
    }
}

serde_as_der!(PrivateKey);

impl std::fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "PrivateKey({} bits)", self.0.size() * 8)
    }
}

fn check_size(bits: usize) -> Result<(), PkiError> {
    if BITS.contains(&bits) {
        Ok(())
    } else {
        Err(malformed("RSA key")(format!("it has {bits} bits, not 1024 to 4096")))
    }
}
