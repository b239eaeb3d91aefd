//! The names of things.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::time::serde_as_text;
use crate::{ParseError, Printable};

macro_rules! text_id {
    ($(#[$doc:meta] $name:ident),*) => {$(
        #[$doc]
        ///
        /// `Display` escapes control characters; `as_str` gives the exact text.
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(String);

        impl $name {
            /// The id as it was given. `Display` escapes control characters, and this does not.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl From<&str> for $name {
            fn from(text: &str) -> Self {
                Self(text.into())
            }
        }

        impl From<String> for $name {
            fn from(text: String) -> Self {
                Self(text)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                Printable(&self.0).fmt(f)
            }
        }
    )*};
}

text_id! {
    /// The URI that names a piece of content.
    ContentId,
    /// The id of a rights object (ESF's RID). Several ESFs may share one.
    RoId
}

macro_rules! binary_id {
    ($(#[$doc:meta] $name:ident[$length:literal]),*) => {$(
        #[$doc]
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $name(pub [u8; $length]);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = ParseError;

            fn from_str(text: &str) -> Result<Self, ParseError> {
                hex::FromHex::from_hex(text)
                    .map(Self)
                    .map_err(|_| ParseError::new(text, concat!($length, " bytes in hex")))
            }
        }

        serde_as_text!($name);
    )*};
}

binary_id! {
    /// Names a device or an issuer: the SHA-1 of its DER SubjectPublicKeyInfo.
    KeyId[20],
    /// Names a card. Drawn at random when the card is made.
    CardId[16],
    /// Names one change that a device asks of a card, so that it happens at most once.
    OperationId[8]
}

/// Names one ESF on one card. Handles count up from 1 and are never used again.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Handle(pub u32);

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
