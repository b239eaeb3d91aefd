//! Keeps few card files open, so that a daemon can hold more cards than it has file descriptors.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use srm_io::database::Database;

/// A store's connection, which the pool may close.
pub(crate) struct Pooled {
    pub database: Mutex<Option<Database>>,
    pub recently_used: AtomicBool,
}

pub(crate) struct Pool {
    open: Mutex<VecDeque<Weak<Pooled>>>,
    limit: usize,
}

/// The right to open one card file. Files open and close one at a time, so that a rush cannot pass the limit.
pub(crate) struct OpenPermit<'a>(MutexGuard<'a, VecDeque<Weak<Pooled>>>);

impl Pool {
    pub(crate) fn new(limit: usize) -> Self {
        Self { open: Mutex::default(), limit }
    }

    /// Closes another card's file if need be. Cards used of late are spared once, and busy ones are waited
    /// for.
    pub(crate) fn make_room(&self) -> OpenPermit<'_> {
        let mut open = self.open.lock();
        let mut passed = 0;
        while open.len() >= self.limit {
            let Some(other) = open.pop_front().and_then(|weak| weak.upgrade()) else { continue };
            let is_pressed = passed >= 2 * self.limit;
            let is_spared = other.recently_used.swap(false, Ordering::Relaxed) && !is_pressed;
            match other.database.try_lock_for(Duration::from_millis(is_pressed.into())).filter(|_| !is_spared)
            {
                Some(mut database) => *database = None,
                None => open.push_back(Arc::downgrade(&other)),
            }
            passed += 1;
        }
        OpenPermit(open)
    }
}

impl OpenPermit<'_> {
    pub(crate) fn fill(mut self, store: &Arc<Pooled>) {
        self.0.push_back(Arc::downgrade(store));
    }
}
