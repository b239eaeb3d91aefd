//! Cards that are elsewhere, under names of the home.

use serde::{Deserialize, Serialize};
use srm_daemon::Slot;
use srm_io::file::{FileId, write_private};

use super::{ATTACHED, Home, read_versioned};
use crate::Elsewhere;
use crate::error::{Error, Result, in_file};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored {
    vsrm_attachment: u32,
    place: Elsewhere,
}

impl Home {
    /// Makes a card that is elsewhere a card of this home. [`Home::delete_card`] undoes it.
    ///
    /// # Errors
    /// If the name is taken or unfit, the card would be itself, or the file cannot be written.
    pub fn attach_card(&self, name: &str, place: &Elsewhere) -> Result<()> {
        if let Elsewhere::Socket { path, .. } = place {
            let is_own = FileId::of(path).ok().is_some_and(|id| FileId::of(&self.socket()).ok() == Some(id));
            if is_own || *path == self.socket() {
                return Err(Error::OwnSocket);
            }
        }
        self.vacant_for_card(name)?;
        let path = self.path(ATTACHED, name)?;
        let stored = Stored { vsrm_attachment: VERSION, place: place.clone() };
        write_private(&path, &serde_json::to_vec_pretty(&stored).map_err(in_file(&path))?)
            .map_err(in_file(&path))
    }

    /// Where the card of this name is, if it is attached.
    ///
    /// # Errors
    /// If the name is unfit, or the file is damaged or from a newer version.
    pub fn attachment(&self, name: &str) -> Result<Option<Elsewhere>> {
        let path = self.path(ATTACHED, name)?;
        if !path.exists() {
            return Ok(None);
        }
        Ok(Some(read_versioned::<Stored>(&path, "attachment", VERSION)?.place))
    }

    /// The names of the attached cards. [`Home::card_names`] has the home's own.
    ///
    /// # Errors
    /// If the folder cannot be read.
    pub fn attached_names(&self) -> Result<Vec<String>> {
        self.names(ATTACHED)
    }

    /// The card of this name in a slot, be it the home's own or attached.
    ///
    /// # Errors
    /// As [`Home::card`] and [`Elsewhere::slot`].
    pub fn slot(&self, name: &str) -> Result<Slot> {
        match self.attachment(name)? {
            Some(place) => place.slot(&self.patience),
            None => self.card(name).map(Slot::from),
        }
    }
}
