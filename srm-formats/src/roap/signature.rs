//! The one shape of XML signature that ROAP uses: one reference, exclusive canonical form, SHA-1.

use sha1::{Digest, Sha1};
use srm_core::channel::hmac_sha1;
use subtle::ConstantTimeEq;

use super::require_algorithm;
use crate::error::{ErrorKind, Result};
use crate::text::to_base64;
use crate::xml::{self, DS, Node, escape};

pub(super) const HMAC: &str = "http://www.w3.org/2000/09/xmldsig#hmac-sha1";
pub(super) const PSS: &str = "http://www.rsasecurity.com/rsalabs/pkcs/schemas/pkcs-1#rsa-pss-default";
const CANONICAL: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
const SHA1: &str = "http://www.w3.org/2000/09/xmldsig#sha1";

/// Checks that `signature` covers exactly `target`, whose id must be unique in `scope`.
///
/// The reference is compared and never followed, so what is verified is what the caller goes on to read.
pub(super) fn verify(
    signature: Node,
    target: Node,
    scope: Node,
    algorithm: &str,
    is_genuine: impl FnOnce(&[u8], &[u8]) -> bool,
) -> Result<()> {
    let unverified = |node: Node, cause: String| Err(node.fault(cause).because(ErrorKind::Unverified));
    let info = signature.one(DS, "SignedInfo")?;
    let reference = info.one(DS, "Reference")?;
    let id = target.attribute("id").ok_or_else(|| target.fault("has no id for its signature to refer to"))?;
    if reference.attribute("URI").and_then(|uri| uri.strip_prefix('#')) != Some(id) {
        return unverified(
            reference,
            format!("does not refer to \"#{id}\", the <{}> beside it", target.name()),
        );
    }
    if let Some(twin) = scope
        .descendants()
        .filter(|node| ["id", "Id"].iter().any(|name| node.attribute(name) == Some(id)))
        .nth(1)
    {
        return unverified(twin, format!("repeats the signed id \"{id}\""));
    }
    require_algorithm(info.one(DS, "SignatureMethod")?, algorithm)?;
    require_algorithm(reference.one(DS, "DigestMethod")?, SHA1)?;
    let transform =
        reference.optional(DS, "Transforms")?.map(|list| list.one(DS, "Transform")).transpose()?;
    if Sha1::digest(canonical(target, transform)?)[..] != reference.one(DS, "DigestValue")?.base64()? {
        return unverified(
            target,
            format!("was altered: it does not match the digest in <{}>", signature.name()),
        );
    }
    let value = signature.one(DS, "SignatureValue")?;
    if !is_genuine(
        canonical(info, Some(info.one(DS, "CanonicalizationMethod")?))?.as_bytes(),
        &value.base64()?,
    ) {
        return unverified(
            value,
            format!("of <{}> is wrong: it was altered, or made with another key", signature.name()),
        );
    }
    Ok(())
}

pub(super) fn verify_mac(signature: Node, target: Node, scope: Node, key: &[u8]) -> Result<()> {
    verify(signature, target, scope, HMAC, |signed, value| hmac_sha1(key, &[signed]).ct_eq(value).into())
}

fn canonical(node: Node, method: Option<Node>) -> Result<String> {
    let Some(method) = method else { return node.canonical(&[], None) };
    require_algorithm(method, CANONICAL)?;
    let list = method
        .optional(CANONICAL, "InclusiveNamespaces")?
        .and_then(|inclusive| inclusive.attribute("PrefixList"));
    node.canonical(&list.unwrap_or_default().split_whitespace().take(64).collect::<Vec<_>>(), None)
}

/// The content of a signature over the element `target`, which must declare all its namespaces.
pub(super) fn make(
    target: &str,
    id: &str,
    algorithm: &str,
    key_info: &str,
    sign: impl FnOnce(&[u8]) -> Vec<u8>,
) -> Result<String> {
    let canonical = |text: &str| xml::parse(text, |root| root.canonical(&[], None));
    let info = canonical(&format!(
        "<ds:SignedInfo xmlns:ds=\"{DS}\"><ds:CanonicalizationMethod Algorithm=\"{CANONICAL}\"/>\
         <ds:SignatureMethod Algorithm=\"{algorithm}\"/>\
         <ds:Reference URI=\"#{}\"><ds:Transforms><ds:Transform Algorithm=\"{CANONICAL}\"/></ds:Transforms>\
         <ds:DigestMethod Algorithm=\"{SHA1}\"/>\
         <ds:DigestValue>{}</ds:DigestValue></ds:Reference></ds:SignedInfo>",
        escape(id),
        to_base64(Sha1::digest(canonical(target)?))
    ))?;
    let value = to_base64(sign(info.as_bytes()));
    Ok(format!(
        "{info}<ds:SignatureValue xmlns:ds=\"{DS}\">{value}</ds:SignatureValue>\
         <ds:KeyInfo xmlns:ds=\"{DS}\">{key_info}</ds:KeyInfo>"
    ))
}

/// A MAC under the key in the `<encKey>` whose id is `key_id`.
pub(super) fn make_mac(target: &str, id: &str, key_id: &str, key: &[u8]) -> Result<String> {
    make(target, id, HMAC, &format!("<ds:RetrievalMethod URI=\"#{key_id}\"/>"), |signed| {
        hmac_sha1(key, &[signed]).into()
    })
}
