//! RSA keys, X.509 certificates, revocation lists, and a small authority that makes them for tests.

mod authority;
mod certificate;
mod crl;
mod keys;
mod trust;

pub use authority::Authority;
pub use certificate::{Certificate, Role};
pub use crl::Crl;
pub use keys::{PrivateKey, PublicKey};
pub use trust::{Identity, Trust};
use x509_cert::der::pem;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PkiError {
    #[error("not a usable {what}: {cause}")]
    Malformed { what: &'static str, cause: String },
    #[error("\"{subject}\" is not trusted: {cause}")]
    Untrusted { subject: String, cause: String },
    #[error("the certificate of \"{subject}\" is revoked")]
    Revoked { subject: String },
}

fn malformed<E: std::fmt::Display>(what: &'static str) -> impl Fn(E) -> PkiError {
    move |cause| PkiError::Malformed { what, cause: cause.to_string() }
}

/// The DER of each PEM block whose label ends in `label`, or the bytes themselves if they are not PEM.
fn documents(bytes: &[u8], label: &str, what: &'static str) -> Result<Vec<Vec<u8>>, PkiError> {
    let text = String::from_utf8_lossy(bytes);
    if !text.contains("-----BEGIN ") {
        return Ok(vec![bytes.into()]);
    }
    let mut found = Vec::new();
    for block in text.split("-----BEGIN ").skip(1) {
        let Some((name, rest)) = block.split_once("-----").filter(|(name, _)| name.ends_with(label)) else {
            continue;
        };
        if name.contains("ENCRYPTED") || rest.contains("ENCRYPTED") {
            return Err(malformed(what)("it is encrypted; decrypt it with `openssl pkey`"));
        }
        // Files in the wild wrap their lines anyhow; the decoder wants 64 columns.
        let body: Vec<u8> = rest
            .bytes()
            .take_while(|byte| *byte != b'-')
            .filter(|byte| !byte.is_ascii_whitespace())
            .collect();
        let wrapped = [
            b"-----BEGIN X-----\n",
            &body.chunks(64).collect::<Vec<_>>().join(&b'\n')[..],
            b"\n-----END X-----",
        ]
        .concat();
        found.push(pem::decode_vec(&wrapped).map_err(malformed(what))?.1);
    }
    if found.is_empty() {
        Err(malformed(what)(format!("the PEM file has no {label} block")))
    } else {
        Ok(found)
    }
}

fn to_pem(label: &str, der: &[u8]) -> String {
    pem::encode_string(label, pem::LineEnding::LF, der).expect("the label is valid and the length is small")
}

/// Lets serde carry a type as the hex of its DER.
macro_rules! serde_as_der {
    ($name:ty) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                hex::serialize(self.der(), serializer)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Self::from_der(&hex::deserialize::<_, Vec<u8>>(deserializer)?)
                    .map_err(serde::de::Error::custom)
            }
        }
    };
}
use serde_as_der;
