//! Who works on a journal entry. A lease ends with its process, so an entry without one needs recovery.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use srm_core::OperationId;
use srm_io::file::{FileLock, create_private_dir, open_private};

type Taken = Arc<Mutex<HashSet<OperationId>>>;

pub(super) enum Leases {
    /// A folder with a locked file for each.
    Files(PathBuf),
    Memory(Taken),
}

pub(crate) enum Lease {
    File { path: PathBuf, _lock: FileLock },
    Memory(Taken, OperationId),
}

impl Leases {
    pub(super) fn new(store: Option<&Path>) -> Self {
        store.map_or_else(
            || Self::Memory(Taken::default()),
            |path| Self::Files(path.with_added_extension("leases")),
        )
    }

    pub(super) fn take(&self, operation: OperationId) -> io::Result<Option<Lease>> {
        let folder = match self {
            Self::Memory(taken) => {
                return Ok(taken.lock().insert(operation).then(|| Lease::Memory(taken.clone(), operation)));
            }
            Self::Files(folder) => folder,
        };
        create_private_dir(folder)?;
        let path = folder.join(operation.to_string());
        let lock = FileLock::try_exclusive(open_private(&path)?)?;
        Ok(lock.map(|lock| Lease::File { path, _lock: lock }))
    }
}

impl Lease {
    /// For when the entry is gone. Until then the file must stay, or two processes could each lock their own.
    pub(crate) fn retire(self) {
        if let Self::File { path, .. } = &self {
            let _ = std::fs::remove_file(path);
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Self::Memory(taken, operation) = self {
            taken.lock().remove(operation);
        }
    }
}
