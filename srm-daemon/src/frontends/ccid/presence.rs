//! What the host is told of the card's comings and goings.
//!
//! After a tear the card is back at once. A host that polls would miss that, so the slot stays empty for it until
//! it has looked.

use std::time::{Duration, Instant};

/// pcscd polls every 400 ms. The look that first found the slot empty may have been a program's, and not that poll.
const ABSENCE: Duration = Duration::from_millis(700);
/// How long a host has to act on what it has been told, if it does nothing that shows it.
const REACTION: Duration = Duration::from_secs(2);
/// From a power-up until the host has told its programs of the card.
const SETTLING: Duration = Duration::from_millis(300);

#[derive(Default)]
pub(super) struct Presence {
    /// Stands for one stay of one card; zero while the slot is empty.
    token: u64,
    /// Whether the host has ever polled or taken a notification. One that does neither has no absence to miss.
    is_followed: bool,
    /// Whether a card has left, and the slot must still look empty.
    is_held_empty: bool,
    /// When the host will have taken in what the slot shows.
    known_at: Option<Instant>,
    is_notified: bool,
    has_powered_up: bool,
    seen: Option<u64>,
}

impl Presence {
    pub(super) fn for_new_host(&self) -> Self {
        Self { token: self.token, ..Self::default() }
    }

    pub(super) fn is_present(&self) -> bool {
        self.token != 0 && !self.is_held_empty
    }

    /// The last token that the host has passed on to its programs.
    pub(super) fn seen(&self) -> Option<u64> {
        self.seen
    }

    /// Takes the slot's token, and says whether a card has left.
    pub(super) fn update(&mut self, token: u64, now: Instant) -> bool {
        let has_left = self.token != 0 && token != self.token;
        let was_present = self.is_present();
        self.token = token;
        self.is_held_empty |= has_left && self.is_followed;
        if self.known_at.is_some_and(|known_at| now >= known_at) && !has_left {
            if was_present {
                self.seen = Some(token);
            }
            self.is_held_empty = false;
        }
        if self.is_present() != was_present {
            self.known_at = None;
            self.is_notified = false;
            self.has_powered_up = false;
        }
        has_left
    }

    /// The host has asked for the slot's status.
    pub(super) fn polled(&mut self, now: Instant) {
        self.is_followed = true;
        if !self.is_present() {
            self.seen = Some(0);
            self.known_by(now + ABSENCE);
        } else if self.has_powered_up {
            self.seen = Some(self.token);
        } else {
            self.known_by(now + REACTION);
        }
    }

    /// The host has tried to power the card.
    pub(super) fn powered_up(&mut self, now: Instant) {
        self.has_powered_up = self.is_present();
        self.known_by(now + if self.is_present() { SETTLING } else { REACTION });
    }

    /// Whether the card is there, if the host is yet to be notified of that.
    pub(super) fn take_notification(&mut self, now: Instant) -> Option<bool> {
        if self.is_notified {
            return None;
        }
        self.is_notified = true;
        self.is_followed = true;
        if !self.is_present() && self.seen.is_some() {
            self.seen = Some(0);
        }
        // A host that has not looked yet may still be booting.
        if self.seen.is_some() || !self.is_present() {
            self.known_by(now + REACTION);
        }
        Some(self.is_present())
    }

    fn known_by(&mut self, latest: Instant) {
        self.known_at = Some(self.known_at.map_or(latest, |known_at| known_at.min(latest)));
    }
}
