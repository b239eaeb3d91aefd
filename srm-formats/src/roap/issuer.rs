//! The issuer's side of ROAP's documents, for tests.

use srm_core::pki::{Identity, PublicKey};
use srm_core::{KeyId, Random, Time};

use super::{KEY_TRANSPORT, KEY_WRAP, Trigger, signature};
use crate::Domain;
use crate::cipher::{head, kem_wrap, wrap};
use crate::error::{Error, Result};
use crate::rel::Offer;
use crate::text::to_base64;
use crate::xml::{self, DS, ROAP, XENC, XSI, escape};

/// Who can open a protected rights object.
#[derive(Debug, Clone)]
pub enum Recipient {
    /// The device that has this key.
    Device(PublicKey),
    /// Every member of this domain.
    Domain(Domain),
}

/// A rights issuer with its key and certificates.
#[derive(Debug, Clone)]
pub struct Issuer(Identity);

impl Issuer {
    /// An issuer that signs with this key and certificate.
    pub fn new(identity: Identity) -> Self {
        Self(identity)
    }

    /// Its key and its certificates.
    pub fn identity(&self) -> &Identity {
        &self.0
    }

    /// A signed `protectedRO` that carries the issuer's certificates.
    ///
    /// # Errors
    /// If a text has a character that XML cannot hold, or a key cannot be wrapped.
    pub fn protect(
        &self,
        offer: &Offer,
        recipient: &Recipient,
        at: Time,
        random: &mut Random,
    ) -> Result<String> {
        let secrets = zeroize::Zeroizing::new(random.array::<32>());
        let id = offer.esf.id.as_str();
        let rights_id = format!("rights-{}", hex::encode(random.array::<6>()));
        let rights = offer.element("rights", Some(&rights_id), Some(&head(&secrets[16..])))?;
        let chain: String = self
            .0
            .chain()
            .iter()
            .map(|link| format!("<ds:X509Certificate>{}</ds:X509Certificate>", to_base64(link.der())))
            .collect();
        let signed = signature::make(
            &rights,
            &rights_id,
            signature::PSS,
            &format!("<ds:X509Data>{chain}</ds:X509Data>"),
            |signed| self.0.key().pss_sign(signed, random),
        );
        let ro = format!(
            "<roap:ro xmlns:roap=\"{ROAP}\" id=\"{}\" version=\"1.0\" stateful=\"{}\" domainRO=\"{}\">\n\
             {}\n{rights}\n<signature>{}</signature>\n<timeStamp>{at}</timeStamp>\n{}\n</roap:ro>",
            escape(id),
            offer.esf.is_stateful(),
            matches!(recipient, Recipient::Domain(_)),
            identifier("riID", self.0.id()),
            signed.map_err(Error::without_line)?,
            enc_key("K_MAC_and_K_REK", &*secrets, recipient, random)?
        );
        let mac =
            signature::make_mac(&ro, id, "K_MAC_and_K_REK", &secrets[..16]).map_err(Error::without_line)?;
        Ok(format!("<roap:protectedRO xmlns:roap=\"{ROAP}\">\n{ro}\n<mac>{mac}</mac>\n</roap:protectedRO>\n"))
    }

    /// A signed `roResponse` to `device` round objects made by [`Issuer::protect`].
    ///
    /// # Errors
    /// If an object is not well-formed.
    pub fn respond(&self, device: KeyId, objects: &[String], random: &mut Random) -> Result<String> {
        let chain: String = self
            .0
            .chain()
            .iter()
            .map(|link| format!("<certificate>{}</certificate>", to_base64(link.der())))
            .collect();
        let ids = identifier("deviceID", device) + &identifier("riID", self.0.id());
        let head = format!(
            "<roap:roResponse xmlns:roap=\"{ROAP}\" status=\"Success\">\n{ids}\n{}\
             <certificateChain>{chain}</certificateChain>\n",
            objects.concat()
        );
        let signed = xml::parse(&format!("{head}</roap:roResponse>"), |root| root.canonical(&[], None))?;
        Ok(format!(
            "{head}<signature>{}</signature></roap:roResponse>\n",
            to_base64(self.0.key().pss_sign(signed.as_bytes(), random))
        ))
    }

    /// A signed trigger that tells the members of `domain` to leave it.
    ///
    /// # Errors
    /// If a text has a character that XML cannot hold.
    pub fn leave_domain(&self, domain: &Domain, url: &str, random: &mut Random) -> Result<Trigger> {
        let xml = format!(
            "<roap:roapTrigger xmlns:roap=\"{ROAP}\" version=\"1.0\"><leaveDomain id=\"leave\">{}\
             <nonce>{}</nonce><roapURL>{}</roapURL>\
             <domainID>{}</domainID></leaveDomain></roap:roapTrigger>",
            identifier("riID", self.0.id()),
            to_base64(random.array::<15>()),
            escape(url),
            escape(domain.id())
        );
        Trigger::read(xml.as_bytes(), None)?.signed(domain, random)
    }
}

fn identifier(name: &str, id: KeyId) -> String {
    format!(
        "<{name}><keyIdentifier xmlns:xsi=\"{XSI}\" xsi:type=\"roap:X509SPKIHash\">\
         <hash>{}</hash></keyIdentifier></{name}>",
        to_base64(id.0)
    )
}

pub(super) fn enc_key(
    id: &str,
    secrets: &[u8],
    recipient: &Recipient,
    random: &mut Random,
) -> Result<String> {
    let (algorithm, name, value) = match recipient {
        Recipient::Device(key) => (
            KEY_TRANSPORT,
            format!("<roap:X509SPKIHash><hash>{}</hash></roap:X509SPKIHash>", to_base64(key.id().0)),
            kem_wrap(key, secrets, random),
        ),
        Recipient::Domain(domain) => (
            KEY_WRAP,
            format!("<roap:domainID>{}</roap:domainID>", escape(domain.id())),
            wrap(domain.key(), secrets),
        ),
    };
    let value = to_base64(value.ok_or_else(|| Error::malformed("the keys cannot be wrapped"))?);
    Ok(format!(
        "<encKey Id=\"{id}\"><xenc:EncryptionMethod xmlns:xenc=\"{XENC}\" Algorithm=\"{algorithm}\"/>\
         <ds:KeyInfo xmlns:ds=\"{DS}\">{name}</ds:KeyInfo>\
         <xenc:CipherData xmlns:xenc=\"{XENC}\">\
         <xenc:CipherValue>{value}</xenc:CipherValue></xenc:CipherData></encKey>"
    ))
}
