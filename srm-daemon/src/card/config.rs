use serde::{Deserialize, Serialize};
use srm_core::pki::{Identity, Trust};
use srm_core::reply::Profile;
use srm_core::{Atr, AtrError, CardId, Protocol, Random};

/// What a card is made with.
#[derive(Debug, Clone)]
#[must_use]
pub struct CardConfig {
    pub(crate) settings: Settings,
    pub(crate) trust: Option<Trust>,
}

impl CardConfig {
    pub const DEFAULT_CAPACITY: u64 = 64 << 20;

    /// A card whose rights commands need the secure channel.
    pub fn secure(identity: Identity, trust: Trust) -> Self {
        let mut config = Self { trust: Some(trust), ..Self::open() };
        config.settings.identity = Some(identity);
        config
    }

    /// A card that takes every command in the clear and from anyone.
    pub fn open() -> Self {
        let id = CardId(Random::system().array());
        Self {
            settings: Settings {
                id,
                capacity: Self::DEFAULT_CAPACITY,
                protocol: Protocol::T1,
                atr: Vec::new(),
                identity: None,
            },
            trust: None,
        }
    }

    /// The bytes of ESF that it can hold.
    pub fn capacity(mut self, bytes: u64) -> Self {
        self.settings.capacity = bytes;
        self
    }

    pub fn profile(mut self, protocol: Protocol) -> Self {
        self.settings.protocol = protocol;
        self
    }

    /// An ATR of your own. It is checked against the profile when the card is made.
    pub fn atr(mut self, bytes: &[u8]) -> Self {
        self.settings.atr = bytes.into();
        self
    }

    /// In place of a random id. Agents tell cards apart by it, so no two cards in use may share one.
    pub fn id(mut self, id: CardId) -> Self {
        self.settings.id = id;
        self
    }
}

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
}

impl Settings {
    pub(crate) fn atr(&self) -> Result<Atr, AtrError> {
        if self.atr.is_empty() {
            Ok(Atr::standard(self.protocol))
        } else {
            Atr::new(&self.atr, self.protocol)
        }
    }

    pub(crate) fn profile(&self, protocol: Protocol) -> Profile {
        Profile::new(self.id, self.identity.is_some(), protocol == Protocol::T1)
    }
}
