//! The signature algorithms of certificates and revocation lists.
//!
//! PKCS #1 v1.5 and PSS are in RFC 8017, 8.2 and 8.1. The parameters of PSS are in RFC 4055, 3.1.

use rsa::pss::Pss;
use sha1::Sha1;
use sha1::digest::{Digest, FixedOutputReset};
use sha2::{Sha224, Sha256, Sha384, Sha512};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::db::rfc5912;
use x509_cert::der::oid::{AssociatedOid, ObjectIdentifier};
use x509_cert::der::{self, Decode, Reader, SliceReader, Tagged};
use x509_cert::spki::AlgorithmIdentifierOwned;

/// How a document is signed.
#[derive(Clone, Copy)]
pub(super) struct Scheme {
    hash: ObjectIdentifier,
    /// `None` for PKCS #1 v1.5.
    pss_salt: Option<usize>,
}

const HASHES: [(ObjectIdentifier, ObjectIdentifier); 5] = [
    (Sha1::OID, rfc5912::SHA_1_WITH_RSA_ENCRYPTION),
    (Sha224::OID, rfc5912::SHA_224_WITH_RSA_ENCRYPTION),
    (Sha256::OID, rfc5912::SHA_256_WITH_RSA_ENCRYPTION),
    (Sha384::OID, rfc5912::SHA_384_WITH_RSA_ENCRYPTION),
    (Sha512::OID, rfc5912::SHA_512_WITH_RSA_ENCRYPTION),
];

impl Scheme {
    /// `None` for an algorithm that vsrm lacks.
    pub(super) fn of(algorithm: &AlgorithmIdentifierOwned) -> Option<Self> {
        if algorithm.oid == rfc5912::ID_RSASSA_PSS {
            return pss(algorithm.parameters.as_ref()?.value()).ok()?;
        }
        let (hash, _) = HASHES.iter().find(|(_, signature)| *signature == algorithm.oid)?;
        Some(Self { hash: *hash, pss_salt: None })
    }

    pub(super) fn verify(self, key: &rsa::PublicKey, body: &[u8], signature: &[u8]) -> bool {
        match self.hash {
            Sha1::OID => self.verify_with::<Sha1>(key, body, signature),
            Sha224::OID => self.verify_with::<Sha224>(key, body, signature),
            Sha256::OID => self.verify_with::<Sha256>(key, body, signature),
            Sha384::OID => self.verify_with::<Sha384>(key, body, signature),
            Sha512::OID => self.verify_with::<Sha512>(key, body, signature),
            _ => false,
        }
    }

    fn verify_with<D>(self, key: &rsa::PublicKey, body: &[u8], signature: &[u8]) -> bool
    where
        D: Digest + FixedOutputReset + AssociatedOid,
    {
        match self.pss_salt {
            Some(salt) => key.verify(Pss::<D>::new_with_salt(salt), &D::digest(body), signature).is_ok(),
            None => key.pkcs1v15_verify::<D>(body, signature).is_ok(),
        }
    }
}

/// Reads the fields of RSASSA-PSS-params (RFC 4055, 3.1). The `pkcs1` crate holds the salt's length in a byte,
/// and openssl's default salt for a 4096-bit key is longer.
fn pss(fields: &[u8]) -> der::Result<Option<Scheme>> {
    let mut hash = Sha1::OID;
    let mut mask_hash = Some(Sha1::OID);
    let mut salt = 20;
    let mut trailer = 1;
    let mut reader = SliceReader::new(fields)?;
    while !reader.is_finished() {
        let field = AnyRef::decode(&mut reader)?;
        match field.tag().number().0 {
            0 => hash = AlgorithmIdentifierOwned::from_der(field.value())?.oid,
            1 => {
                let mask = AlgorithmIdentifierOwned::from_der(field.value())?;
                let inner = if mask.oid == rfc5912::ID_MGF_1 { mask.parameters } else { None };
                mask_hash = inner
                    .map(|inner| inner.decode_as::<AlgorithmIdentifierOwned>())
                    .transpose()?
                    .map(|inner| inner.oid);
            }
            2 => salt = u16::from_der(field.value())?,
            _ => trailer = u8::from_der(field.value())?,
        }
    }
    let is_known = HASHES.iter().any(|(known, _)| *known == hash) && mask_hash == Some(hash) && trailer == 1;
    Ok(is_known.then_some(Scheme { hash, pss_salt: Some(salt.into()) }))
}
