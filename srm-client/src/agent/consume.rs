//! A use whose cost is known beforehand.

use serde::Serialize;
use srm_core::message::{Change, Instruction};
use srm_core::reply::Reply;
use srm_core::{Action, ContentId, ContentKey, Esf, rules};

use super::choose::{Choice, Location};
use super::{Agent, Place};
use crate::device::Tables;
use crate::error::{Error, Result};

/// A use that is paid for.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Receipt {
    /// Where the rights were.
    pub place: Place,
    /// Whether their protection was verified when they were installed.
    pub verified: bool,
    /// The seconds of rendering that were charged for. Fewer than asked means that the rights ran out.
    pub rendered: u64,
    /// The rights afterwards, without keys.
    pub state: Esf,
}

impl Choice {
    pub(super) fn receipt(&self, rendered: u64, state: Esf) -> Receipt {
        Receipt { place: self.source.place(), verified: self.verified, rendered, state }
    }

    /// Charges the device's rights for a whole use.
    pub(super) fn pay_on_device(&self, tables: Tables, seconds: u64) -> Result<Esf> {
        if let Location::Device { pinned, .. } = self.source {
            tables.journal()?.require_free(self.id(), pinned)?;
        }
        let state = rules::charge(&self.esf, &self.grant, seconds);
        self.store(tables, &self.esf, &state).map(|()| state)
    }
}

impl Agent {
    /// One whole use of `seconds` of rendering, from the best rights: checked, charged and answered with the
    /// key in one atomic step. For a use whose length is not known beforehand, see [`Agent::begin`].
    ///
    /// # Errors
    /// If no rights allow it, or the card or the store fails. A use whose answer is lost for good is charged
    /// once or not at all.
    pub fn consume(
        &mut self,
        content: &ContentId,
        action: Action,
        seconds: u32,
    ) -> Result<(Option<ContentKey>, Receipt)> {
        self.call_for_rights(|agent| {
            agent.with_best(std::slice::from_ref(content), action, |agent, choice| {
                let (key, allowance, state) = agent.pay(&choice, seconds)?;
                Ok((key, choice.receipt(allowance.unwrap_or(u64::MAX).min(seconds.into()), state)))
            })
        })
    }

    /// Returns the key, the seconds that rendering may last, and the new state.
    pub(super) fn pay(
        &mut self,
        choice: &Choice,
        seconds: u32,
    ) -> Result<(Option<ContentKey>, Option<u64>, Esf)> {
        match &choice.source {
            Location::Device { key, .. } => Ok((
                key.clone(),
                choice.grant.allowance(),
                self.device.write(|tables| choice.pay_on_device(tables, seconds.into()))?,
            )),
            Location::Card(handle) => match self.session.change(Change::Consume {
                handle: *handle,
                usage: choice.usage.clone(),
                rendering: seconds,
            }) {
                // It is paid for, so a failure to find a key must not lead to a second charge elsewhere.
                Ok(Reply::Consumed { key, allowance, state }) => {
                    let found = || {
                        self.find_key(&choice.lineage, &choice.content)
                            .inspect_err(|error| tracing::warn!("no key was found: {error}"))
                    };
                    Ok((key.map_or_else(found, |own| Ok(Some(own))).unwrap_or_default(), allowance, state))
                }
                Ok(_) => Err(Error::unexpected(Instruction::Consume)),
                Err(error @ (Error::Card { .. } | Error::TooLarge(_))) => Err(error),
                Err(error) => Err(Error::Unanswered(error.into())),
            },
        }
    }
}
