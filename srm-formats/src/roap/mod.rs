//! ROAP's documents: protected rights objects and triggers. No ROAP is spoken, and no URL is ever contacted.

mod issuer;
mod protected;
mod signature;
mod trigger;

pub use issuer::{Issuer, Recipient};
pub use protected::UnverifiedRo;
pub(crate) use protected::convert;
pub use trigger::Trigger;

use crate::error::Result;
use crate::xml::{Node, ROAP};

pub(crate) const KEY_WRAP: &str = "http://www.w3.org/2001/04/xmlenc#kw-aes128";
const KEY_TRANSPORT: &str = "http://www.rsasecurity.com/rsalabs/pkcs/schemas/pkcs-1#rsaes-kem-kdf2-kw-aes128";

pub(crate) fn require_algorithm(method: Node, wanted: &str) -> Result<()> {
    if method.attribute("Algorithm") == Some(wanted) { Ok(()) } else { Err(lacking(method, wanted)) }
}

fn lacking(method: Node, wanted: &str) -> crate::Error {
    let found = method.attribute("Algorithm").unwrap_or_default();
    method.fault(format_args!("names the algorithm \"{found}\", which vsrm lacks here; \"{wanted}\" belongs"))
}

/// The key id in the `<hash>` of `holder`, or of its `<keyIdentifier>`.
fn key_id(holder: Node) -> Result<srm_core::KeyId> {
    let hash = holder.optional(ROAP, "keyIdentifier")?.unwrap_or(holder).one(ROAP, "hash")?;
    hash.base64()?
        .try_into()
        .map(srm_core::KeyId)
        .map_err(|_| hash.fault("is not the 20 bytes of a SHA-1 hash"))
}
