//! The MAC or signature that ends a BCRO or a recording information block.

use srm_core::Random;
use srm_core::channel::hmac_sha1;
use srm_core::pki::{PrivateKey, PublicKey};
use subtle::ConstantTimeEq;

use super::bits::{Reader, Writer};
use crate::error::{Error, Result};

const SIGNATURE_BYTES: [usize; 3] = [128, 256, 512];

/// Which draft's trailer an object has.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
pub enum Layout {
    /// A flag bit, then a MAC or a 1024-bit signature. It knows address modes 0 to 4.
    #[serde(rename = "2005")]
    Of2005,
    /// The draft of 2006.
    #[default]
    #[serde(rename = "2006")]
    Of2006,
}

/// What protects an object that is being written.
#[derive(Clone, Copy)]
pub enum Signer<'a> {
    /// HMAC-SHA1-96 under this key.
    Mac(&'a [u8]),
    /// RSA-PSS with a key of 1024, 2048 or 4096 bits.
    Rsa(&'a PrivateKey),
}

impl Signer<'_> {
    pub(super) fn trailer_length(self, layout: Layout) -> usize {
        match self {
            Self::Mac(_) => 12 + usize::from(layout == Layout::Of2005),
            Self::Rsa(key) => 1 + key.public_key().size(),
        }
    }

    /// Appends the trailer. The 2005 layout leaves the first `exempt` bytes uncovered.
    pub(super) fn seal(
        self,
        mut bytes: Vec<u8>,
        layout: Layout,
        exempt: usize,
        random: &mut Random,
    ) -> Result<Vec<u8>> {
        if let Self::Rsa(key) = self {
            let size = key.public_key().size();
            let kind = (0_u8..)
                .zip(SIGNATURE_BYTES)
                .find(|(kind, bytes)| *bytes == size && (layout == Layout::Of2006 || *kind == 0));
            let (kind, _) = kind.ok_or_else(|| {
                Error::malformed(format_args!(
                    "a key of {} bits cannot sign this: the 2006 layout takes 1024, 2048 or 4096, and the \
                     2005 layout 1024",
                    size * 8
                ))
            })?;
            bytes.extend((layout == Layout::Of2006).then_some(kind << 6));
        }
        let covered = &bytes[if layout == Layout::Of2005 { exempt } else { 0 }..];
        let value = match self {
            Self::Mac(key) => hmac_sha1(key, &[covered])[..12].to_vec(),
            Self::Rsa(key) => key.pss_sign(covered, random),
        };
        let flag = (layout == Layout::Of2005).then_some(matches!(self, Self::Rsa(_)));
        bytes.extend(Writer::collect(|w| w.flags(flag.as_slice()).and_then(|()| w.bytes(&value)))?);
        Ok(bytes)
    }
}

impl std::fmt::Debug for Signer<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if matches!(self, Self::Mac(_)) { "Mac" } else { "Rsa" })
    }
}

/// A trailer as it was read, with the bytes that it covers.
#[derive(Debug, Clone)]
pub(super) struct Seal {
    pub layout: Layout,
    pub is_signature: bool,
    covered: Vec<u8>,
    value: Vec<u8>,
}

impl Seal {
    pub(super) fn has_length(length: usize) -> bool {
        matches!(length, 12 | 13 | 129 | 257 | 513)
    }

    /// Reads the rest of `object`. The trailer's length and first bit tell the layouts apart.
    pub(super) fn read(r: &mut Reader, object: &[u8], exempt: usize) -> Result<Self> {
        let length = usize::try_from(r.left() / 8).unwrap_or(0);
        let base = object.len() - length;
        r.begin("trailer");
        if !Self::has_length(length) {
            return Err(r.fault(format_args!("{length} bytes are neither a MAC nor a signature")));
        }
        if length == 12 {
            return Ok(Self {
                layout: Layout::Of2006,
                is_signature: false,
                covered: object[..base].into(),
                value: r.bytes("MAC", 12)?,
            });
        }
        if length == 13 || length == 129 && object[base] >= 0x80 {
            let is_signature = r.flag("protection_flag")?;
            let value = if is_signature { r.bytes("signature", 128) } else { r.bytes("MAC", 12) }?;
            if r.number::<u8>("zero_padding_bits", 7)? != 0 {
                return Err(r.fault("are not zero"));
            }
            return Ok(Self {
                layout: Layout::Of2005,
                is_signature,
                covered: object[exempt..base].into(),
                value,
            });
        }
        if SIGNATURE_BYTES.get(r.number::<usize>("signature_type_flag", 2)?) != Some(&(length - 1)) {
            return Err(r.fault(format_args!("does not match a signature of {} bits", (length - 1) * 8)));
        }
        r.skip("reserved_for_future_use", 6)?;
        Ok(Self {
            layout: Layout::Of2006,
            is_signature: true,
            covered: object[..=base].into(),
            value: r.bytes("signature", length - 1)?,
        })
    }

    pub(super) fn has_mac_of(&self, key: &[u8]) -> bool {
        !self.is_signature && bool::from(hmac_sha1(key, &[&self.covered])[..12].ct_eq(&self.value))
    }

    pub(super) fn is_signed_by(&self, key: &PublicKey) -> bool {
        self.is_signature && key.pss_verify(&self.covered, &self.value)
    }
}
