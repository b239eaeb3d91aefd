//! The ids that vsrm makes for rights that state none: REL 1.0 and BCROs.

use sha1::{Digest, Sha1};
use srm_core::{Esf, RoId};

/// A derived id, taken apart.
///
/// Its stem is the whole id that the first release gave the same rights. Behind it come a mark of their keys (REL) or
/// their source (a BCRO), and a BCRO's domain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct DerivedId<'a> {
    /// `rel-` and a hash of the terms, or `bcro-` and the item, the period and the lowest BCI.
    pub stem: &'a str,
    /// `None` in an id of the first release, and for REL without keys.
    pub mark: Option<&'a str>,
    /// A BCRO's domain and its generation.
    pub domain: Option<&'a str>,
    /// A BCRO's purchase item and rekeying period.
    pub purchase: Option<(u32, u8)>,
}

impl<'a> DerivedId<'a> {
    /// `None` for an id of another form.
    pub fn of(id: &'a RoId) -> Option<Self> {
        let text = id.as_str();
        let is_hex =
            |word: &str, length| word.len() == length && word.bytes().all(|byte| byte.is_ascii_hexdigit());
        let words: Vec<_> = text.split('-').take(7).collect();
        let (purchase, rest) = match &words[..] {
            ["rel", hash, rest @ ..] if is_hex(hash, 20) => (None, rest),
            ["bcro", item, period, bci, rest @ ..] if is_hex(bci, 24) => {
                (Some((item.parse().ok()?, period.parse().ok()?)), rest)
            }
            _ => return None,
        };
        if rest.len() > 2 || rest.first().is_some_and(|mark| !is_hex(mark, 12)) {
            return None;
        }
        let stem = &text[..text.len() - rest.iter().map(|word| word.len() + 1).sum::<usize>()];
        Some(Self { stem, mark: rest.first().copied(), domain: rest.get(1).copied(), purchase })
    }
}

pub(crate) fn mark(bytes: &[u8]) -> String {
    hex::encode(&Sha1::new().chain_update("vsrm id").chain_update(bytes).finalize()[..6])
}

/// The id of REL rights with this stem and these keys; `None` if they have no key.
pub(crate) fn with_keys(stem: &str, esfs: &[Esf]) -> Option<RoId> {
    let keys = esfs.iter().flat_map(|esf| &esf.assets).filter_map(|asset| asset.key.as_ref());
    let keys = zeroize::Zeroizing::new(keys.map(|key| key.as_bytes()).collect::<Vec<_>>().concat());
    (!keys.is_empty()).then(|| format!("{stem}-{}", mark(&keys)).into())
}
