//! The temporary files of this process, so that a command which a signal ends can remove them first.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

/// A library's host has its own ways with signals, and may fork while the list is locked.
static IS_TRACKING: AtomicBool = AtomicBool::new(false);
static PATHS: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Something that removes its own file or folder when it is dropped, and whose path is listed until then.
#[derive(Debug)]
pub struct Tracked<T> {
    pub value: T,
    _listing: Listing,
}

#[derive(Debug)]
struct Listing(Option<PathBuf>);

/// Keeps the list from now on.
pub fn start_tracking() {
    IS_TRACKING.store(true, Ordering::SeqCst);
}

/// `create` runs under the list's lock, so that no signal finds the file made and not listed.
pub fn track<T, E>(
    create: impl FnOnce() -> Result<T, E>,
    path: impl FnOnce(&T) -> &Path,
) -> Result<Tracked<T>, E> {
    if !IS_TRACKING.load(Ordering::SeqCst) {
        return Ok(Tracked { value: create()?, _listing: Listing(None) });
    }
    let mut paths = PATHS.lock();
    let value = create()?;
    paths.push(path(&value).into());
    Ok(Tracked { value, _listing: Listing(paths.last().cloned()) })
}

/// Removes all that is listed. No more can be made, so the process must end.
pub fn remove_all_for_good() {
    let paths = PATHS.lock();
    for path in paths.iter() {
        let _ = std::fs::remove_file(path).or_else(|_| std::fs::remove_dir_all(path));
    }
    std::mem::forget(paths);
}

impl Drop for Listing {
    fn drop(&mut self) {
        if let Some(path) = &self.0 {
            PATHS.lock().retain(|other| other != path);
        }
    }
}
