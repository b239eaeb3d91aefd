//! Content keys in the caller's memory.

use srm_client::ContentKey;
use zeroize::Zeroize;

use crate::boundary::{Result, bad_argument};

/// A content key.
#[repr(C)]
#[derive(Default)]
pub struct Key {
    /// In bytes; zero if the rights carry no key.
    pub length: usize,
    /// The key, and zeros after it.
    pub bytes: [u8; 32],
}

impl Key {
    pub(crate) fn get(&self) -> Result<Option<ContentKey>> {
        let bytes =
            self.bytes.get(..self.length).ok_or_else(|| bad_argument("the key's length is over 32"))?;
        Ok(ContentKey::new(bytes)?)
    }

    pub(crate) fn set(&mut self, key: Option<&ContentKey>) {
        let bytes = key.map_or(&[][..], ContentKey::as_bytes);
        self.length = bytes.len();
        self.bytes[..bytes.len()].copy_from_slice(bytes);
    }
}

/// Overwrites a key in a way that the compiler cannot leave out. It takes null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_key_wipe(key: *mut Key) {
    // SAFETY: the header's contract.
    if let Some(key) = unsafe { key.as_mut() } {
        key.bytes.zeroize();
        key.length = 0;
    }
}
