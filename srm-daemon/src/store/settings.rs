//! What a card is made with, as it is stored.

use serde::{Deserialize, Serialize};
use srm_core::pki::Identity;
use srm_core::reply::Profile;
use srm_core::{Atr, AtrError, CardId, Protocol};

/// What never changes in a card's life.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub id: CardId,
    pub capacity: u64,
    pub protocol: Protocol,
    /// Empty for the standard one.
    #[serde(with = "hex")]
    pub atr: Vec<u8>,
    /// `None` on an open card.
    pub identity: Option<Identity>,
    /// Whether it was made from an image, so that another card has its id and its key.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_copy: bool,
}

impl Settings {
    pub(crate) fn atr(&self) -> Result<Atr, AtrError> {
        if self.atr.is_empty() {
            Ok(Atr::standard(self.protocol))
        } else {
            Atr::stored(&self.atr, self.protocol)
        }
    }

    pub(crate) fn profile(&self, protocol: Protocol) -> Profile {
        Profile::new(self.id, self.identity.is_some(), protocol == Protocol::T1)
    }
}
