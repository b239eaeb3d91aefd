//! Content keys.

use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::TooLarge;

/// A content encryption key of 1 to 255 bits. It is wiped on drop and `Debug` hides it; serde writes it out.
#[derive(Clone, Eq, Serialize, Deserialize)]
#[serde(try_from = "Stored", into = "Stored")]
pub struct ContentKey {
    bits: u8,
    bytes: Zeroizing<Vec<u8>>,
}

impl ContentKey {
    /// A key of whole bytes; `None` for no bytes.
    ///
    /// # Errors
    /// If ESF's one-byte length cannot count its bits.
    pub fn new(bytes: &[u8]) -> Result<Option<Self>, TooLarge> {
        let size = bytes.len() as u64 * 8;
        let bits =
            u8::try_from(size).map_err(|_| TooLarge { field: "cekLength (bits)", size, limit: 255 })?;
        Ok(Self::from_bits(bits, bytes))
    }

    /// A key of any length. `None` unless `bytes` holds exactly `bits` bits and then zeros to the byte's end.
    pub fn from_bits(bits: u8, bytes: &[u8]) -> Option<Self> {
        let spare = (8 - u32::from(bits) % 8) % 8;
        let fits = bytes.len() == usize::from(bits).div_ceil(8) && bytes.last()?.trailing_zeros() >= spare;
        fits.then(|| Self { bits, bytes: Zeroizing::new(bytes.to_vec()) })
    }

    /// Its length in bits.
    pub fn bits(&self) -> u8 {
        self.bits
    }

    /// The key, filled out to whole bytes with zero bits.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl From<[u8; 16]> for ContentKey {
    fn from(bytes: [u8; 16]) -> Self {
        Self { bits: 128, bytes: Zeroizing::new(bytes.to_vec()) }
    }
}

impl PartialEq for ContentKey {
    fn eq(&self, other: &Self) -> bool {
        self.bits == other.bits && bool::from(self.bytes.ct_eq(&other.bytes))
    }
}

impl std::fmt::Debug for ContentKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "ContentKey({} bits)", self.bits)
    }
}

#[derive(Serialize, Deserialize)]
struct Stored {
    bits: u8,
    #[serde(with = "hex")]
    hex: Vec<u8>,
}

impl From<ContentKey> for Stored {
    fn from(key: ContentKey) -> Self {
        Self { bits: key.bits, hex: key.bytes.to_vec() }
    }
}

impl TryFrom<Stored> for ContentKey {
    type Error = &'static str;

    fn try_from(stored: Stored) -> Result<Self, Self::Error> {
        Self::from_bits(stored.bits, &Zeroizing::new(stored.hex))
            .ok_or("the key's bytes do not match its bit count")
    }
}
