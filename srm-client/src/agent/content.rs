//! Uses that involve content: playing a DCF, and recording a broadcast.

use std::io::{Read, Seek};

use srm_core::{Action, ContentId, ContentKey, Esf, rules};
use srm_formats::dcf::{Container, Content};

use super::choose::{Choice, Field, Source};
use super::{Agent, Use};
use crate::device::Tables;
use crate::error::{Error, Result};

fn keyless(content: &ContentId) -> Error {
    Error::Refused(format!("the rights for {content} carry no key"))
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
        let content_key = |id: &ContentId, key: Option<&ContentKey>| {
            let key = key.ok_or_else(|| keyless(id))?;
            Ok::<_, Error>(if *id == container.content_id {
                key.clone()
            } else {
                container.key_from_group(key)?
            })
        };
        let ids: Vec<_> = [&container.content_id].into_iter().chain(&container.group_id).cloned().collect();
        let mut check = |id: &ContentId, key: Option<&ContentKey>| {
            Ok(container.open(&mut source, Some(&content_key(id, key)?)).map(drop)?)
        };
        let using = self.begin_checked(&ids, action, Some(&mut check))?;
        let mut content = container.open(source, Some(&content_key(using.content(), using.key())?))?;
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
        if !self.settings.secure_time {
            return Err(Error::Refused("a device without secure time may not record".into()));
        }
        self.patiently(|agent| {
            agent.device.write(|tables| {
                let choose = |action| {
                    let mut field = Field::new(&agent.settings);
                    field.add_device(tables, &agent.usage(content, action))?;
                    if field
                        .choices
                        .extract_if(.., |choice| {
                            choice.grant.allowance().is_some_and(|allowed| allowed < seconds)
                        })
                        .count()
                        > 0
                    {
                        field.note(Error::Refused(format!(
                            "the rights to {action} run out before {seconds} s are recorded"
                        )));
                    }
                    field.take_best(content)
                };
                let choices = [choose(Action::Access)?, choose(Action::Save)?];
                pay_for_both(tables, &choices, seconds)?;
                let key = choices.into_iter().find_map(|choice| {
                    if let Source::Device { key, .. } = choice.source { key } else { None }
                });
                Ok(prepare(&key.ok_or_else(|| keyless(content))?)?)
            })
        })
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
    let (mut both, clauses) = (rules::charge(&save.esf, &save.grant, seconds), |esf: &Esf| {
        esf.permissions.iter().flat_map(|permission| permission.clauses.clone()).collect::<Vec<_>>()
    });
    let merged = both.permissions.iter_mut().flat_map(|permission| &mut permission.clauses);
    for ((clause, before), charged) in merged.zip(clauses(&access.esf)).zip(clauses(&first)) {
        if charged != before {
            *clause = charged;
        }
    }
    save.store(tables, &first, &both)
}
