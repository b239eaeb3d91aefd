//! XML signatures as ROAP uses them: one reference, a canonical form, SHA-1.

use bergshamra_c14n::C14nMode;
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
const ENVELOPED: &str = "http://www.w3.org/2000/09/xmldsig#enveloped-signature";
const SHA1: &str = "http://www.w3.org/2000/09/xmldsig#sha1";

/// Checks that `signature` covers exactly `target`, whose id must be unique in `scope`.
///
/// The reference is compared and never followed, so what is verified is what the caller goes on to read.
pub(super) fn verify(
    signature: Node,
    target: Node,
    scope: Node,
    algorithm: &str,
    is_genuine: impl Fn(&[u8], &[u8]) -> bool,
) -> Result<()> {
    let unverified = |node: Node, cause: String| Err(node.fault(cause).because(ErrorKind::Unverified));
    let info = signature.one(DS, "SignedInfo")?;
    let reference = info.one(DS, "Reference")?;
    let id = target.attribute("id").ok_or_else(|| target.fault("has no id for its signature to refer to"))?;
    if reference.attribute("URI").and_then(referenced_id) != Some(id) {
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
    let method = info.one(DS, "SignatureMethod")?;
    require_algorithm(method, algorithm)?;
    if let Some(length) = method.optional(DS, "HMACOutputLength")?
        && length.text()? != "160"
    {
        return Err(length.fault("asks for a shortened MAC, which vsrm does not take"));
    }
    require_algorithm(reference.one(DS, "DigestMethod")?, SHA1)?;
    let digest = reference.one(DS, "DigestValue")?.base64()?;
    if !referenced(target, reference)?.iter().any(|form| Sha1::digest(form)[..] == digest) {
        return unverified(
            target,
            format!("was altered: it does not match the digest in <{}>", signature.name()),
        );
    }
    let value = signature.one(DS, "SignatureValue")?;
    let claimed = value.base64()?;
    let method = info.one(DS, "CanonicalizationMethod")?;
    if !forms(info, mode(method)?, &prefixes(method)?)?
        .iter()
        .any(|form| is_genuine(form.as_bytes(), &claimed))
    {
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

/// The id in `#ID`, or in XPointer's long form of the same.
fn referenced_id(uri: &str) -> Option<&str> {
    let fragment = uri.strip_prefix('#')?;
    let quoted = fragment.strip_prefix("xpointer(id(").and_then(|rest| rest.strip_suffix("))"));
    Some(quoted.map_or(fragment, |quoted| quoted.trim_matches(['\'', '"'])))
}

/// The forms of `target` that `reference` may have digested.
fn referenced(target: Node, reference: Node) -> Result<Vec<String>> {
    let listed = reference.optional(DS, "Transforms")?.into_iter().flat_map(|list| list.all(DS, "Transform"));
    // The signature stands beside its target, so there is nothing for that transform to take out.
    let transforms: Vec<_> =
        listed.filter(|transform| transform.attribute("Algorithm") != Some(ENVELOPED)).collect();
    let modes = transforms.iter().map(|transform| mode(*transform)).collect::<Result<Vec<_>>>()?;
    match transforms[..] {
        // XML Signature says inclusive. ROAP's writers may mean the exclusive form that it prescribes.
        [] => {
            Ok([forms(target, C14nMode::Inclusive, &[])?, forms(target, C14nMode::Exclusive, &[])?].concat())
        }
        [transform] => {
            // A reference by a bare id has no comments.
            let has_comments = reference.attribute("URI").is_some_and(|uri| uri.starts_with("#xpointer("));
            let mode = match modes[0] {
                mode if has_comments => mode,
                mode if mode.is_exclusive() => C14nMode::Exclusive,
                C14nMode::InclusiveWithComments => C14nMode::Inclusive,
                C14nMode::Inclusive11WithComments => C14nMode::Inclusive11,
                mode => mode,
            };
            forms(target, mode, &prefixes(transform)?)
        }
        [_, second, ..] => Err(second.fault("is a second canonicalisation, which vsrm does not apply")),
    }
}

fn mode(method: Node) -> Result<C14nMode> {
    C14nMode::from_uri(method.attribute("Algorithm").unwrap_or_default())
        .ok_or_else(|| super::lacking(method, CANONICAL))
}

fn prefixes<'a>(method: Node<'a>) -> Result<Vec<&'a str>> {
    let list = method
        .optional(CANONICAL, "InclusiveNamespaces")?
        .and_then(|inclusive| inclusive.attribute("PrefixList"));
    Ok(list.unwrap_or_default().split_whitespace().take(64).collect())
}

/// A prefix that the file leaves undeclared was so for the signer too, or was lost when the element was cut out.
fn forms(node: Node, mode: C14nMode, prefixes: &[&str]) -> Result<Vec<String>> {
    let declared = node.canonical_as(mode, prefixes, None)?;
    let mut forms = vec![node.as_written(declared.clone()), declared];
    forms.dedup();
    Ok(forms)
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
