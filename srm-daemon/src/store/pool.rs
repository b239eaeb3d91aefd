//! Keeps few card files open, so that a daemon can hold more cards than it has file descriptors.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use srm_io::database::Database;

/// A store's connection, which the pool may close.
pub(crate) struct Pooled {
    pub database: Mutex<Option<Database>>,
    pub recently_used: AtomicBool,
}

pub(crate) struct Pool {
    files: Mutex<Files>,
    permit_returned: Condvar,
    limit: usize,
}

#[derive(Default)]
struct Files {
    open: VecDeque<Weak<Pooled>>,
    /// Those that are being opened. They count, so that a rush cannot pass the limit.
    permits: usize,
}

/// The right to open one card file.
pub(crate) struct OpenPermit<'a>(&'a Pool);

impl Pool {
    pub(crate) fn new(limit: usize) -> Self {
        Self { files: Mutex::default(), permit_returned: Condvar::new(), limit }
    }

    /// Closes another card's file if need be. Cards used of late are spared once, and busy ones are waited for.
    pub(crate) fn make_room(&self) -> OpenPermit<'_> {
        let mut files = self.files.lock();
        let mut passed = 0;
        while files.open.len() + files.permits >= self.limit {
            let Some(oldest) = files.open.pop_front() else {
                self.permit_returned.wait(&mut files);
                continue;
            };
            let is_pressed = passed >= 2 * self.limit;
            if oldest.upgrade().is_some_and(|other| !other.try_close(is_pressed)) {
                files.open.push_back(oldest);
                if is_pressed && files.permits > 0 {
                    // Lets those in who have a permit to return.
                    self.permit_returned.wait_for(&mut files, Duration::from_millis(1));
                }
            }
            passed += 1;
        }
        files.permits += 1;
        OpenPermit(self)
    }
}

impl Pooled {
    fn try_close(&self, is_pressed: bool) -> bool {
        let was_used = self.recently_used.swap(false, Ordering::Relaxed);
        if was_used && !is_pressed {
            return false;
        }
        let database = self.database.try_lock_for(Duration::from_millis(is_pressed.into()));
        database.map(|mut database| *database = None).is_some()
    }
}

impl OpenPermit<'_> {
    pub(crate) fn fill(self, store: &Arc<Pooled>) {
        self.0.files.lock().open.push_back(Arc::downgrade(store));
    }
}

impl Drop for OpenPermit<'_> {
    fn drop(&mut self) {
        self.0.files.lock().permits -= 1;
        self.0.permit_returned.notify_all();
    }
}
