use std::sync::Arc;

use x509_cert::certificate::Raw;
use x509_cert::crl::{CertificateList, RevokedCert};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::{self, Decode, Encode, Reader, SliceReader, Tag};
use x509_cert::ext::pkix::CrlNumber;

use super::{Certificate, PkiError, documents, malformed, serde_as_der, to_pem};

/// A certificate revocation list.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Crl {
    der: Arc<[u8]>,
    list: Arc<CertificateList<Raw>>,
}

impl Crl {
    /// Reads PEM or DER.
    ///
    /// # Errors
    /// If it is malformed.
    pub fn load(bytes: &[u8]) -> Result<Self, PkiError> {
        Self::from_der(&documents(bytes, "CRL", "revocation list")?[0])
    }

    pub(crate) fn from_der(der: &[u8]) -> Result<Self, PkiError> {
        let list = CertificateList::from_der(der)
            .or_else(|error| {
                with_version(der).and_then(|der| CertificateList::from_der(&der)).map_err(|_| error)
            })
            .map_err(malformed("revocation list"))?;
        Ok(Self { der: der.into(), list: Arc::new(list) })
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub fn to_pem(&self) -> String {
        to_pem("X509 CRL", &self.der)
    }

    pub fn revokes(&self, certificate: &Certificate) -> bool {
        let tbs = certificate.tbs();
        self.list.tbs_cert_list.issuer == *tbs.issuer()
            && self.entries().iter().any(|entry| entry.serial_number == *tbs.serial_number())
    }

    pub(super) fn entries(&self) -> &[RevokedCert<Raw>] {
        self.list.tbs_cert_list.revoked_certificates.as_deref().unwrap_or_default()
    }

    pub(super) fn is_signed_by(&self, issuer: &Certificate) -> bool {
        self.list.tbs_cert_list.issuer == *issuer.tbs().subject()
            && issuer.signed(&self.der, &self.list.signature_algorithm, &self.list.signature)
    }

    pub(super) fn has_issuer_of(&self, other: &Self) -> bool {
        self.list.tbs_cert_list.issuer == other.list.tbs_cert_list.issuer
    }

    /// The CRL number, big-endian and without leading zeros; empty if it has none.
    pub(super) fn number(&self) -> Vec<u8> {
        let extension =
            self.list.tbs_cert_list.crl_extensions.iter().flatten().find(|e| e.extn_id == CrlNumber::OID);
        extension
            .and_then(|e| CrlNumber::from_der(e.extn_value.as_bytes()).ok())
            .map(|number| number.0.as_bytes().to_vec())
            .unwrap_or_default()
    }

    /// The higher number wins, then the later date.
    pub(super) fn is_newer_than(&self, other: &Self) -> bool {
        let age = |crl: &Self| {
            (crl.number().len(), crl.number(), crl.list.tbs_cert_list.this_update.to_unix_duration())
        };
        age(self) > age(other)
    }
}

/// A version 1 list, which openssl writes by default, has no version field, and the decoder insists on one.
fn with_version(der: &[u8]) -> der::Result<Vec<u8>> {
    let mut parts = SliceReader::new(AnyRef::from_der(der)?.value())?;
    let body = [&[0x02, 0x01, 0x00], AnyRef::decode(&mut parts)?.value()].concat();
    let rest = parts.read_slice(parts.remaining_len())?;
    AnyRef::new(Tag::Sequence, &[&AnyRef::new(Tag::Sequence, &body)?.to_der()?, rest].concat())?.to_der()
}

serde_as_der!(Crl);
