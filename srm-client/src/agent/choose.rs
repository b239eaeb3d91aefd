//! Finding the rights that allow a use at the least cost.

use std::collections::HashSet;
use std::rc::Rc;

use srm_core::message::Filter;
use srm_core::reply::Hold;
use srm_core::rules::{self, Grant};
use srm_core::{Action, ContentId, ContentKey, Denial, Esf, Handle, RoId, Usage};

use srm_formats::bcast::Bci;

use super::inherit::{Family, inherited, is_file};
use super::lineage::{Lineage, canonical};
use super::{Agent, Place};
use crate::Obstacle;
use crate::device::{Journal, Settings, StoredRights, Tables};
use crate::error::{Error, Result};

/// One ESF that allows a use.
#[derive(Clone)]
pub(super) struct Choice {
    pub source: Location,
    /// Without keys.
    pub esf: Esf,
    pub verified: bool,
    /// What the caller asked for. With a parent, `usage` names the parent's asset.
    pub content: ContentId,
    pub usage: Usage,
    pub grant: Grant,
    /// Of the rights that name the content, which with a parent are not those that pay.
    pub lineage: Lineage,
}

#[derive(Clone)]
pub(super) enum Location {
    Card(Handle),
    Device { pinned: bool, index: usize, key: Option<ContentKey> },
}

impl Location {
    pub(super) fn place(&self) -> Place {
        if matches!(self, Self::Card(_)) { Place::Card } else { Place::Device }
    }
}

/// The usable rights, and the most telling reason why others are not.
pub(super) struct Candidates {
    pub choices: Vec<Choice>,
    /// Those that would be usable, if another use did not have them.
    pub locked: Vec<Choice>,
    obstacle: Option<Error>,
    /// The rights that `obstacle` is about, if it is about some.
    pub refused: Option<(Place, Esf)>,
    refuse_unverified: bool,
    /// The rekeying period that the user has named.
    period: Option<u8>,
}

/// Rights that are yet to be weighed.
struct Candidate {
    source: Location,
    esf: Esf,
    verified: bool,
    lineage: Lineage,
}

impl Candidates {
    pub(super) fn new(settings: &Settings, period: Option<u8>) -> Self {
        Self::empty(settings.refuse_unverified, period)
    }

    fn empty(refuse_unverified: bool, period: Option<u8>) -> Self {
        Self {
            choices: Vec::new(),
            locked: Vec::new(),
            obstacle: None,
            refused: None,
            refuse_unverified,
            period,
        }
    }

    fn consider(&mut self, candidate: Candidate, content: &ContentId, usage: Usage, claim: Result<()>) {
        let Candidate { source, esf, verified, lineage } = candidate;
        let claim =
            if self.refuse_unverified && !verified { Err(Error::Unverified(esf.id.clone())) } else { claim };
        let esf = esf.without_keys();
        let grant = match rules::decide(&esf, &usage) {
            Ok(grant) => grant,
            Err(denial) => return self.refuse_rights(denial.into(), Some((source.place(), esf))),
        };
        let choice = Choice { source, esf, verified, content: content.clone(), usage, grant, lineage };
        match claim {
            Ok(()) => self.choices.push(choice),
            Err(error @ Error::Locked(_)) => {
                self.refuse(error);
                self.locked.push(choice);
            }
            Err(error) => self.refuse_rights(error, Some((choice.source.place(), choice.esf))),
        }
    }

    pub(super) fn refuse(&mut self, error: Error) {
        self.refuse_rights(error, None);
    }

    fn refuse_rights(&mut self, error: Error, rights: Option<(Place, Esf)>) {
        let weight = |error: &Error| match error {
            Error::Denied(Denial::NotGranted { .. }) => 0,
            // Rights whose key does not fit are for another edition of the content.
            Error::Format(_) => 1,
            Error::Denied(_) => 2,
            Error::Locked(_) => 4,
            _ => 3,
        };
        if self.obstacle.as_ref().is_none_or(|known| weight(known) < weight(&error)) {
            self.obstacle = Some(error);
            self.refused = rights;
        }
    }

    /// Removes the cheapest choice that no later period renews; of equals, the first found.
    pub(super) fn take_best(&mut self, content: &ContentId) -> Result<Choice> {
        // One of each purchase and period is enough to compare with.
        let mut seen = HashSet::new();
        let lineages = self.choices.iter().map(|choice| &choice.lineage);
        let purchases: Vec<_> = lineages
            .filter(|one| one.purchase().is_some() && seen.insert(&one.id))
            .map(|one| (one.purchase(), one))
            .collect();
        let is_renewed = |choice: &Choice| {
            let item = choice.lineage.purchase().map(|(item, _)| item);
            purchases.iter().any(|(theirs, other)| {
                theirs.map(|(item, _)| item) == item && choice.lineage.is_renewed_by(other)
            })
        };
        let best = (0..self.choices.len())
            .min_by_key(|index| (is_renewed(&self.choices[*index]), self.choices[*index].grant.rank()));
        best.map(|index| self.choices.remove(index))
            .ok_or_else(|| self.obstacle.take().unwrap_or_else(|| Error::NoRights(content.clone())))
    }

    /// Adds the device's own rights for `usage`, and those that they inherit.
    pub(super) fn add_device(&mut self, tables: Tables, usage: &Usage) -> Result<()> {
        let content = &usage.content_id;
        let mut usage = usage.clone();
        if usage.action == Action::Save {
            let mut access = Self::empty(self.refuse_unverified, self.period);
            usage.action = Action::Access;
            access.add_device(tables, &usage)?;
            usage.action = Action::Save;
            usage.saving.has_other_access = !access.choices.is_empty();
        }
        let mut kin = Family::new(tables);
        let children = kin.covering(content)?;
        if !children.is_empty() {
            self.add_families(&children, &mut kin, &tables.journal()?, &usage)?;
        }
        if let Some(id) = kin.damaged.pop() {
            self.refuse(Error::Damaged(id, Place::Device));
        }
        Ok(())
    }

    fn add_families(
        &mut self,
        children: &[Rc<StoredRights>],
        kin: &mut Family,
        journal: &Journal,
        usage: &Usage,
    ) -> Result<()> {
        let content = &usage.content_id;
        // Many children may lead to one ESF of a parent. It is weighed once for each way that they differ.
        let mut weighed = HashSet::new();
        for child in children {
            let (key, period) = kin.key(child, content, &[])?.unzip();
            if let Some(named) = self.period.filter(|named| period.is_some_and(|own| own != Some(*named))) {
                self.refuse(other_period(content, named));
                continue;
            }
            let lineage = Lineage::of(child);
            let is_file = usage.action == Action::Save && is_file(child, content);
            let own = (0..child.esfs.len()).filter(|index| child.esfs[*index].asset(content).is_some());
            let mut sources: Vec<_> = own.map(|index| (child.clone(), index, content.clone())).collect();
            // A move export would end the parent for all its children, so it is not inherited.
            let inherits = |heir: &ContentId| heir == content && usage.action != Action::ExportMove;
            for (_, parent) in child.parents.iter().filter(|(heir, _)| inherits(heir)) {
                for other in kin.candidates(parent)?.iter() {
                    let esfs = inherited(child, content, parent, other);
                    sources.extend(esfs.into_iter().map(|(index, asset)| (other.clone(), index, asset)));
                }
            }
            for (held, index, asset) in sources {
                let verified = held.verified && child.verified;
                let claim = journal
                    .require_free(child.id(), child.pinned)
                    .and_then(|()| journal.require_free(held.id(), held.pinned));
                // Of several ESFs with keys for the content, the one that pays gives its own.
                let own_key = if Rc::ptr_eq(&held, child) { held.esfs[index].key(content) } else { None };
                let key = own_key.or(key.as_ref()).cloned();
                let key_bytes = key.as_ref().map(|key| key.as_bytes().to_vec());
                let way =
                    (Rc::as_ptr(&held), index, asset.clone(), verified, claim.is_ok(), key_bytes, is_file);
                if !weighed.insert(way) {
                    continue;
                }
                let mut usage = usage.clone();
                usage.content_id = asset;
                usage.saving.is_file = is_file;
                let source = Location::Device { pinned: held.pinned, index, key };
                let candidate =
                    Candidate { source, esf: held.esfs[index].clone(), verified, lineage: lineage.clone() };
                self.consider(candidate, content, usage, claim);
            }
        }
        Ok(())
    }
}

fn other_period(content: &ContentId, named: u8) -> Error {
    Obstacle::NoKeyOfPeriod { content: content.clone(), period: named }.into()
}

impl Choice {
    pub(super) fn id(&self) -> &RoId {
        &self.esf.id
    }

    /// Writes `state` to the device's copy. It fails as locked if that is no longer in the state `before`.
    pub(super) fn store(&self, tables: Tables, before: &Esf, state: &Esf) -> Result<()> {
        let Location::Device { pinned, index, .. } = &self.source else { return Ok(()) };
        let current = tables.by_id(self.id())?.into_iter().find(|current| current.pinned == *pinned);
        let mut current = current
            .filter(|current| {
                current.esfs.get(*index).is_some_and(|esf| esf.clone().without_keys() == *before)
            })
            .ok_or_else(|| Error::Locked(self.id().clone()))?;
        current.esfs[*index].permissions.clone_from(&state.permissions);
        tables.put_state(&current)
    }
}

impl Agent {
    pub(super) fn usage(&self, content: &ContentId, action: Action) -> Usage {
        let mut usage = Usage::new(canonical(content), action, self.options.clock.now());
        usage.saving.lacks_secure_time = action == Action::Save && !self.settings.secure_time;
        usage.identities.clone_from(&self.settings.identities);
        usage.systems.clone_from(self.options.systems.as_ref().unwrap_or(&self.settings.systems));
        usage
    }

    pub(super) fn find_candidates(&mut self, contents: &[ContentId], action: Action) -> Result<Candidates> {
        let mut candidates = Candidates::new(&self.settings, self.options.period);
        for content in contents {
            let usage = self.usage(content, action);
            let content = &usage.content_id;
            self.device.read(|tables| candidates.add_device(tables, &usage))?;
            for entry in self.session.entries(&Filter::Content(content.clone()))? {
                let claim = match entry.hold {
                    Hold::Free => Ok(()),
                    Hold::Locked { .. } => Err(Error::Locked(entry.esf.id.clone())),
                    _ => Err(Error::Moving(entry.esf.id.clone())),
                };
                let lineage = Lineage::on_card(&entry.esf);
                let candidate = Candidate {
                    source: Location::Card(entry.handle),
                    esf: entry.esf,
                    verified: entry.verified,
                    lineage,
                };
                candidates.consider(candidate, content, usage.clone(), claim);
            }
        }
        Ok(candidates)
    }

    /// Finds the key for rights on the device that have none, and holds rights to the period that the user has named.
    pub(super) fn complete(&mut self, mut choice: Choice) -> Result<Choice> {
        let named = self.options.period;
        let has_key = match (&mut choice.source, named) {
            (Location::Device { key: key @ None, .. }, _) => {
                *key = self.find_key(&choice.lineage, &choice.content)?;
                // The key may be on the card, and a use without it would be paid for nothing.
                if key.is_none() && Bci::of(&choice.content).is_some() {
                    self.session.require_no_absence()?;
                }
                key.is_some()
            }
            (Location::Card(handle), Some(_)) => {
                match self.peek(*handle, &choice.esf.id)?.key(&choice.content) {
                    Some(_) => choice.lineage.period() == named,
                    None => self.find_key(&choice.lineage, &choice.content)?.is_some(),
                }
            }
            _ => true,
        };
        match named {
            Some(named) if !has_key => Err(other_period(&choice.content, named)),
            _ => Ok(choice),
        }
    }

    /// Tries `attempt` on the best rights, then the next best. Rights that another use changed between the
    /// look and the try are looked at afresh, and locked ones are waited for.
    pub(super) fn with_best<T>(
        &mut self,
        contents: &[ContentId],
        action: Action,
        mut attempt: impl FnMut(&mut Self, Choice) -> Result<T>,
    ) -> Result<T> {
        let result = self.retry_while_locked(|agent| {
            let mut candidates = agent.find_candidates(contents, action)?;
            loop {
                let choice = candidates.take_best(&contents[0])?;
                let id = choice.id().clone();
                match agent
                    .complete(choice)
                    .and_then(|choice| attempt(agent, choice))
                    .map_err(|error| error.about(&id))
                {
                    Err(error)
                        if error.is_refusal() || matches!(error, Error::Locked(_) | Error::Format(_)) =>
                    {
                        candidates.refuse(error)
                    }
                    result => return result,
                }
            }
        });
        result.map_err(|error| self.blame_damage(error, contents))
    }

    /// A listing leaves damaged rights out, and their owner must not be told that there are none.
    pub(super) fn blame_damage(&mut self, error: Error, contents: &[ContentId]) -> Error {
        if matches!(error, Error::NoRights(_) | Error::Denied(_)) {
            for content in contents {
                if let Some(id) =
                    self.session.damaged(Filter::Content(content.clone())).unwrap_or_default().pop()
                {
                    return Error::Damaged(id, Place::Card);
                }
            }
        }
        error
    }
}
