//! The test issuer's broadcast groups.

use serde::{Deserialize, Serialize};
use srm_formats::bcast::{Group, Keyset};
use srm_io::file::write_private;

use super::{Home, Kind, read_versioned};
use crate::error::{Result, in_file};

const GROUPS: Kind = Kind("group", "groups", "json");
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    vsrm_group: u32,
    group: T,
}

impl Home {
    /// Whether a keyset is from one of the test issuer's groups.
    ///
    /// # Errors
    /// If a group cannot be read.
    pub fn has_issued(&self, keyset: &Keyset) -> Result<bool> {
        let groups = self.group_names()?.iter().map(|name| self.group(name)).collect::<Result<Vec<_>>>()?;
        Ok(groups.iter().any(|group| keyset.bak() == Ok(group.bak())))
    }

    /// Stores a broadcast group under a new name.
    ///
    /// # Errors
    /// If the name is taken or unfit, or the file cannot be written.
    pub fn create_group(&self, name: &str, group: &Group) -> Result<()> {
        let path = self.vacant(GROUPS, name)?;
        write_private(
            &path,
            &serde_json::to_vec_pretty(&Stored { vsrm_group: VERSION, group }).map_err(in_file(&path))?,
        )
        .map_err(in_file(&path))
    }

    /// Reads the broadcast group of this name.
    ///
    /// # Errors
    /// If there is no such group, or its file is damaged or from a newer version.
    pub fn group(&self, name: &str) -> Result<Group> {
        let path = self.existing(GROUPS, name, |_| Ok(()))?;
        Ok(read_versioned::<Stored<Group>>(&path, "group", VERSION)?.group)
    }

    /// The names of its broadcast groups.
    ///
    /// # Errors
    /// If the folder cannot be read.
    pub fn group_names(&self) -> Result<Vec<String>> {
        self.names(GROUPS)
    }
}
