//! Uses that involve content: playing a DCF, and recording a broadcast.

use std::io::{Read, Seek};

use srm_core::{Action, ContentId, ContentKey, Esf, KeyId, rules};
use srm_formats::bcast::Bci;
use srm_formats::dcf::{Container, Content, Method};

use super::choose::{Choice, Field, Source};
use super::{Agent, Use};
use crate::Obstacle;
use crate::device::Tables;
use crate::error::{Error, Result};

fn keyless(content: &ContentId) -> Error {
    Obstacle::NoKey(content.clone()).into()
}

impl Agent {
    /// Begins a use of DCF content, under rights to its own id or its group's, and opens it for reading.
    ///
    /// `source` is the file that `container` was read from. Rights whose key evidently does not fit cost
    /// nothing. Each read first pays for the rendering time so far, and fails if it cannot, if the rights have
    /// run out, or if a metered use has ended. Its `io::Error` then holds an [`Error`].
    ///
    /// # Errors
    /// As [`Agent::begin`], or if the content does not decrypt.
    pub fn play<R: Read + Seek>(
        &mut self,
        container: &Container,
        mut source: R,
        action: Action,
    ) -> Result<(Use<'_>, Content<R>)> {
        let content_key = |id: &ContentId, key: Option<&ContentKey>| match key {
            _ if container.method == Method::Clear => Ok(None),
            None => Err(keyless(id)),
            Some(key) if *id == container.content_id => Ok(Some(key.clone())),
            Some(key) => Ok(Some(container.key_from_group(key)?)),
        };
        let mut ids: Vec<_> =
            [&container.content_id].into_iter().chain(&container.group_id).cloned().collect();
        // A recording's group is its broadcast, whatever the category that it was received in.
        if let Some((bci, _)) = container.group_id.as_ref().and_then(Bci::of) {
            ids.extend(self.categories(bci)?);
        }
        let mut check = |id: &ContentId, key: Option<&ContentKey>| {
            Ok(container.open(&mut source, content_key(id, key)?.as_ref()).map(drop)?)
        };
        let using = self.begin_checked(&ids, action, Some(&mut check))?;
        let mut content = container.open(source, content_key(using.content(), using.key())?.as_ref())?;
        content.set_gate(using.gate());
        Ok((using, content))
    }

    /// Pays for a recording of `seconds` with the device's access and save permissions, both or neither.
    ///
    /// `prepare` gets the broadcast key. If it fails, nothing is charged.
    ///
    /// # Errors
    /// If the device has no secure time, or its rights do not allow a recording of this length.
    pub fn record<T>(
        &mut self,
        content: &ContentId,
        seconds: u64,
        mut prepare: impl FnMut(&ContentKey) -> std::result::Result<T, srm_formats::Error>,
    ) -> Result<T> {
        self.record_for(content, seconds, |key, _| Ok(prepare(key)?))
    }

    /// Like [`Agent::record`]. `prepare` also gets the issuer of the rights that allow the save, if they name one.
    ///
    /// # Errors
    /// As [`Agent::record`].
    pub fn record_for<T>(
        &mut self,
        content: &ContentId,
        seconds: u64,
        mut prepare: impl FnMut(&ContentKey, Option<KeyId>) -> Result<T>,
    ) -> Result<T> {
        self.patiently(|agent| {
            let choices = [
                agent.lasting(content, Action::Access, seconds)?,
                agent.lasting(content, Action::Save, seconds)?,
            ];
            let key = choices.iter().find_map(|choice| {
                if let Source::Device { key, .. } = &choice.source { key.as_ref() } else { None }
            });
            let key = key.ok_or_else(|| keyless(content))?;
            agent.device.write(|tables| {
                pay_for_both(tables, &choices, seconds)?;
                prepare(key, choices[1].lineage.issuer)
            })
        })
    }

    /// The best of the device's rights that allow `action` for so long.
    fn lasting(&mut self, content: &ContentId, action: Action, seconds: u64) -> Result<Choice> {
        let mut field = Field::new(&self.settings, self.options.period);
        self.device.read(|tables| field.add_device(tables, &self.usage(content, action)))?;
        let is_too_short =
            |choice: &mut Choice| choice.grant.allowance().is_some_and(|allowed| allowed < seconds);
        if field.choices.extract_if(.., is_too_short).count() > 0 {
            field.note(Obstacle::RunsOut { action, seconds }.into());
        }
        self.complete(field.take_best(content)?)
    }
}

/// A recording is one use, so constraints that access and save share are charged once.
fn pay_for_both(tables: Tables, [access, save]: &[Choice; 2], seconds: u64) -> Result<()> {
    let first = access.pay_on_device(tables, seconds)?;
    let place = |choice: &Choice| {
        if let Source::Device { pinned, index, .. } = choice.source {
            Some((choice.id().clone(), pinned, index))
        } else {
            None
        }
    };
    if place(access) != place(save) {
        return save.pay_on_device(tables, seconds).map(drop);
    }
    let mut both = rules::charge(&save.esf, &save.grant, seconds);
    let clauses = |esf: &Esf| {
        esf.permissions.iter().flat_map(|permission| permission.clauses.clone()).collect::<Vec<_>>()
    };
    let merged = both.permissions.iter_mut().flat_map(|permission| &mut permission.clauses);
    for ((clause, before), charged) in merged.zip(clauses(&access.esf)).zip(clauses(&first)) {
        if charged != before {
            *clause = charged;
        }
    }
    save.store(tables, &first, &both)
}
