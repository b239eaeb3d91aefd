//! Keeps few card files open, so that a daemon can hold more cards than it has file descriptors.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::card::{Card, Shared};

pub(crate) struct Pool {
    open: Mutex<VecDeque<Weak<Shared>>>,
    limit: usize,
}

impl Pool {
    pub(crate) fn new(limit: usize) -> Self {
        Self { open: Mutex::default(), limit }
    }

    /// Counts `card` as open and closes others to make room, sparing once those used of late.
    pub(crate) fn admit(&self, card: &Card) {
        let mut open = self.open.lock();
        let mut closing = Vec::new();
        for _ in 0..2 * open.len() {
            if open.len() < self.limit {
                break;
            }
            let Some(other) = open.pop_front().and_then(|weak| weak.upgrade()) else { continue };
            let idle = !other.recently_used.swap(false, Ordering::Relaxed);
            match other.database.try_lock().filter(|_| idle) {
                Some(mut database) => closing.push(database.take()),
                None => open.push_back(Arc::downgrade(&other)),
            }
        }
        open.push_back(Arc::downgrade(&card.0));
        // Closing a file writes to it; nobody should wait on the pool for that.
        drop(open);
    }
}
