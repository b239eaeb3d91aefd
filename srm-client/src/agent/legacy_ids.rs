//! Rights whose id vsrm derives, and which it may know under another: the first release used just the stem.

use srm_core::message::{Bundle, Change, Filter};
use srm_core::reply::Entry;
use srm_core::{Esf, RoId, StatusWord};
use srm_formats::DerivedId;

use super::{Agent, Place};
use crate::Obstacle;
use crate::device::{StoredRights, Tables};
use crate::error::{Error, Result};

/// The id that the first release gave these rights, if it differs.
pub(super) fn former_id(id: &RoId) -> Option<RoId> {
    DerivedId::of(id).filter(|derived| derived.mark.is_some()).map(|derived| derived.stem.into())
}

/// Whether an install can go ahead without [`Agent::recognise`], as far as the device can tell.
pub(super) fn is_new_to_device(tables: Tables, held: &StoredRights) -> Result<bool> {
    former_id(held.id())
        .map_or(Ok(true), |former| Ok(!tables.remembers(&former)? && tables.by_id(&former)?.is_empty()))
}

/// Rights under one stem are the same, unless a key or the kind of recipient proves otherwise.
fn differ(stored: &[Esf], new: &[Esf]) -> bool {
    let other_key = |asset: &srm_core::Asset| {
        let known = stored.iter().find_map(|esf| esf.key(&asset.content_id));
        known.zip(asset.key.as_ref()).is_some_and(|(known, key)| known != key)
    };
    stored[0].domain != new[0].domain || new.iter().flat_map(|esf| &esf.assets).any(other_key)
}

impl Agent {
    /// Refuses stateful rights that the device or the card knows under another id. Stateless ones that are stored
    /// under their former id take that, so that they are not stored twice.
    pub(super) fn recognise(&mut self, held: &mut StoredRights, to: Place) -> Result<()> {
        if let Some(other) = held.arrival.other_id.clone()
            && to == Place::Card
            && held.wears_out()
            && self.card_knows(&other)?
        {
            return Err(Error::WouldRefill(other));
        }
        let Some(former) = former_id(held.id()) else { return Ok(()) };
        let (on_device, is_remembered) =
            self.device.read(|tables| Ok((tables.movable(&former)?, tables.remembers(&former)?)))?;
        let stored = match on_device {
            Some(on_device) => on_device.esfs,
            None => self.card_copy(&former)?,
        };

        if !stored.is_empty() && differ(&stored, &held.esfs) {
            return Ok(());
        }
        if held.wears_out() {
            let is_known =
                is_remembered || !stored.is_empty() || to == Place::Card && self.card_knows(&former)?;
            return if is_known { Err(Error::WouldRefill(former)) } else { Ok(()) };
        }
        let mut renamed = held.esfs.clone();
        renamed.iter_mut().for_each(|esf| esf.id.clone_from(&former));
        if renamed == stored {
            held.esfs = renamed;
        }
        Ok(())
    }

    /// The ESFs of these rights on the card, with their keys.
    fn card_copy(&mut self, id: &RoId) -> Result<Vec<Esf>> {
        let entries = self.session.entries(&Filter::Rights(id.clone()))?;
        entries.iter().map(|entry| self.peek(entry.handle, id)).collect()
    }

    /// Whether the card holds or has held stateful rights of this id. No command asks that. But the card looks at the
    /// id of an INSTALL before it refuses domain rights, and a refusal leaves no trace.
    pub(super) fn card_knows(&mut self, id: &RoId) -> Result<bool> {
        let mut probe = Esf::new(id.clone());
        probe.domain = true;
        match self.session.change(Change::Install(Bundle { verified: false, esfs: vec![probe] })) {
            Err(Error::Card { status: StatusWord::WOULD_REFILL | StatusWord::ALREADY_HELD, .. }) => Ok(true),
            Err(Error::Card {
                status: StatusWord::DOMAIN_RIGHTS | StatusWord::WRONG_DATA | StatusWord::FULL,
                ..
            }) => Ok(false),
            Err(error) => Err(error),
            Ok(_) => Err(Error::Protocol("it took domain rights".into())),
        }
    }

    /// The id under which rights are held. The stem of a derived id names the one rights object that has it.
    ///
    /// # Errors
    /// If a stem fits several, or the card or the store fails.
    pub fn resolve(&mut self, id: &RoId) -> Result<RoId> {
        let Some(derived) = DerivedId::of(id) else { return Ok(id.clone()) };
        if derived.mark.is_some() {
            return Ok(id.clone());
        }
        let has_stem = |entry: Entry| entry.esf.id.as_str().starts_with(derived.stem).then_some(entry.esf.id);
        let on_card = self.call(|agent| agent.session.list(&Filter::All, has_stem))?.into_iter();
        let on_device = self.device.read(|tables| tables.by_id_prefix(derived.stem))?;
        let mut ids: Vec<_> = on_card
            .chain(on_device.intact.iter().map(|held| held.id().clone()))
            .chain(on_device.damaged)
            .collect();
        ids.retain(|held| DerivedId::of(held).is_some_and(|held| held.stem == derived.stem));
        ids.sort();
        ids.dedup();
        match &ids[..] {
            [only] => Ok(only.clone()),
            [first, second, ..] if first != id => {
                Err(Obstacle::AmbiguousId(id.clone(), [first.clone(), second.clone()]).into())
            }
            _ => Ok(id.clone()),
        }
    }
}
