//! Which broadcast rights belong together, and where a key is found.

use srm_core::message::{Change, Filter, Instruction};
use srm_core::reply::{Hold, Reply};
use srm_core::{ContentId, ContentKey, Esf, Handle, KeyId, RoId};
use srm_formats::bcast::Bci;
use srm_formats::{DerivedId, Parent};

use super::Agent;
use super::inherit::Family;
use crate::device::{Step, StoredRights};
use crate::error::{Error, Result};

/// Rights as far as other rights are matched against them.
#[derive(Clone)]
pub(super) struct Lineage {
    pub id: RoId,
    /// `None` where it is not known, as on a card.
    pub issuer: Option<KeyId>,
    pub is_for_domain: bool,
    /// How the ids of its named parents start.
    pub parents: Vec<String>,
}

impl Lineage {
    pub(super) fn of(held: &StoredRights) -> Self {
        let purchase = |(_, parent): &(ContentId, Parent)| match parent {
            Parent::Purchase { item, period } => Some(Parent::id_prefix(*item, *period)),
            Parent::Asset(_) => None,
        };
        Self {
            issuer: held.issuer,
            parents: held.parents.iter().filter_map(purchase).collect(),
            ..Self::on_card(&held.esfs[0])
        }
    }

    pub(super) fn on_card(esf: &Esf) -> Self {
        Self { id: esf.id.clone(), issuer: None, is_for_domain: esf.domain, parents: Vec::new() }
    }

    /// Its purchase item and rekeying period, if it is a BCRO.
    pub(super) fn purchase(&self) -> Option<(u32, u8)> {
        DerivedId::of(&self.id)?.purchase
    }

    pub(super) fn period(&self) -> Option<u8> {
        self.purchase().map(|(_, period)| period)
    }

    fn mark(&self) -> Option<&str> {
        DerivedId::of(&self.id).filter(|derived| derived.purchase.is_some())?.mark
    }

    pub(super) fn has_issuer_of(&self, other: &Self) -> bool {
        match (self.mark(), other.mark()) {
            (Some(own), Some(theirs)) => {
                own == theirs || self.issuer.is_some() && self.issuer == other.issuer
            }
            // The first release kept no mark, and often no issuer.
            _ if self.purchase().and(other.purchase()).is_some() => {
                self.issuer.zip(other.issuer).is_none_or(|(own, theirs)| own == theirs)
            }
            _ => self.issuer == other.issuer,
        }
    }

    /// Whether both are from one issuer, and for the device or for one domain.
    pub(super) fn is_kin_of(&self, other: &Self) -> bool {
        let domains = [self, other].map(|one| DerivedId::of(&one.id).and_then(|derived| derived.domain));
        let is_same_domain = domains[0].zip(domains[1]).is_none_or(|(own, theirs)| own == theirs);
        self.has_issuer_of(other) && self.is_for_domain == other.is_for_domain && is_same_domain
    }

    /// Whether `other` is the same purchase in a later period.
    pub(super) fn is_renewed_by(&self, other: &Self) -> bool {
        let purchases = self.purchase().zip(other.purchase());
        purchases.is_some_and(|((item, period), (theirs, later))| item == theirs && is_after(later, period))
            && self.is_kin_of(other)
    }
}

/// Periods count to 127 and start again, so the nearer way round tells.
fn is_after(later: u8, earlier: u8) -> bool {
    (1..64).contains(&(later.wrapping_sub(earlier) % 128))
}

/// The key of a BCI in any category.
pub(super) fn key_within(esfs: &[Esf], bci: Bci) -> Option<ContentKey> {
    let assets = esfs.iter().flat_map(|esf| &esf.assets);
    assets
        .filter(|asset| Bci::of(&asset.content_id).is_some_and(|(own, _)| own == bci))
        .find_map(|asset| asset.key.clone())
}

/// One spelling of each broadcast content id.
pub(super) fn canonical(content: &ContentId) -> ContentId {
    match Bci::of(content) {
        Some((bci, category)) if content.as_str().contains(';') => bci.in_category(category),
        _ => content.clone(),
    }
}

/// Takes out the holder whose key to try next: a named parent, else the latest period, else the last installed.
pub(super) fn take_next<T>(holders: &mut Vec<(Lineage, T)>, seeker: &Lineage) -> Option<T> {
    let rank = |(holder, _): &(Lineage, T)| {
        let is_parent = seeker.parents.iter().any(|start| holder.id.as_str().starts_with(start))
            && seeker.is_kin_of(holder);
        let is_later = |(other, _): &(Lineage, T)| {
            other.period().zip(holder.period()).is_some_and(|(other, own)| is_after(other, own))
        };
        (is_parent, !holders.iter().any(is_later))
    };
    let best = (0..holders.len()).max_by_key(|index| rank(&holders[*index]))?;
    Some(holders.remove(best).1)
}

enum KeyLocation {
    Device(ContentKey),
    /// A listing does not show whether it has a key.
    Card(Handle, RoId),
}

impl Agent {
    /// The key for rights that carry none, from another object with the same BCI and issuer, on the device or the card.
    pub(super) fn find_key(&mut self, seeker: &Lineage, content: &ContentId) -> Result<Option<ContentKey>> {
        let Some((bci, _)) = Bci::of(content) else { return Ok(None) };
        let on_device = self.device.read(|tables| Family::new(tables).key_holders(bci))?;
        let mut holders: Vec<_> =
            on_device.into_iter().map(|(holder, key)| (holder, KeyLocation::Device(key))).collect();
        for entry in self.session.entries(&Filter::All)? {
            let has_bci = entry
                .esf
                .assets
                .iter()
                .any(|asset| Bci::of(&asset.content_id).is_some_and(|(own, _)| own == bci));
            if has_bci
                && entry.hold == Hold::Free
                && entry.esf.id != seeker.id
                && (entry.verified || !self.settings.refuse_unverified)
            {
                holders.push((Lineage::on_card(&entry.esf), KeyLocation::Card(entry.handle, entry.esf.id)));
            }
        }
        let period = self.options.period;
        holders.retain(|(holder, _)| {
            holder.has_issuer_of(seeker) && period.is_none_or(|named| holder.period() == Some(named))
        });

        while let Some(holder) = take_next(&mut holders, seeker) {
            let key = match holder {
                KeyLocation::Device(key) => Some(key),
                KeyLocation::Card(handle, id) => key_within(&[self.peek(handle, &id)?], bci),
            };
            if key.is_some() {
                return Ok(key);
            }
        }
        Ok(None)
    }

    /// The ids of a BCI in each category that the device or the card has rights for.
    pub(super) fn categories(&mut self, bci: Bci) -> Result<Vec<ContentId>> {
        let mut ids = self.device.read(|tables| tables.contents_like(bci.content_id().as_str()))?;
        ids.extend(
            self.session
                .entries(&Filter::All)?
                .into_iter()
                .flat_map(|entry| entry.esf.assets)
                .map(|asset| asset.content_id),
        );
        ids.retain(|id| Bci::of(id).is_some_and(|(own, category)| own == bci && category != 0));
        ids.sort();
        ids.dedup();
        Ok(ids)
    }

    /// An ESF on the card with its keys. It is locked and released, and nothing is charged.
    pub(super) fn peek(&mut self, handle: Handle, id: &RoId) -> Result<Esf> {
        let (task, ()) = self.session.start(id, |_| Ok((Step::CardUse { handle, due: None }, ())))?;
        let locked = self.session.change_as(task.entry.operation, Change::Lock(handle));
        self.session.settle(task)?;
        match locked.map_err(|error| error.about(id))? {
            Reply::Locked(esf) => Ok(esf),
            _ => Err(Error::unexpected(Instruction::Lock)),
        }
    }
}
