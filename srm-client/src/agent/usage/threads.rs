//! The threads that charge a use on a running clock. One keeps the journal, and one waits for the card.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::charger::Charger;
use crate::agent::choose::Location;
use crate::transport::Canceller;

/// How often the clock is looked at. A charge is written only when it has grown.
const TICK: Duration = Duration::from_millis(250);
/// How far content may run ahead of the card's own state. The journal has the charge all the same.
const LEAD: Duration = Duration::from_secs(3);

pub(super) struct Threads {
    /// The threads end when it is dropped.
    keep_running: Option<Sender<()>>,
    canceller: Canceller,
    handles: Vec<JoinHandle<()>>,
}

impl Threads {
    pub(super) fn start(charger: &Arc<Charger>) -> Self {
        let mut threads = Self { keep_running: None, canceller: Canceller::default(), handles: Vec::new() };
        if charger.needs_threads() {
            match threads.spawn(charger) {
                Ok(()) => charger.meter(|meter, _| meter.allow_lead(LEAD)),
                Err(error) => tracing::warn!("time is charged only at reads and checkpoints: {error}"),
            }
        }
        threads
    }

    /// A failure reaches the caller through the meter.
    fn spawn(&mut self, charger: &Arc<Charger>) -> std::io::Result<()> {
        let (keep_running, stopped) = mpsc::channel();
        let (wake_sender, woken) = mpsc::sync_channel(0);
        self.keep_running = Some(keep_running);

        let for_journal = charger.clone();
        self.handles.push(thread::Builder::new().name("vsrm-meter".into()).spawn(move || {
            while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                if for_journal.store().is_ok() {
                    // It fails while the other thread is still busy.
                    let _ = wake_sender.try_send(());
                }
            }
        })?);
        if let Location::Card(_) = charger.choice.source {
            let for_card = charger.clone();
            let deadline = self.canceller.deadline();
            self.handles.push(thread::Builder::new().name("vsrm-update".into()).spawn(move || {
                for () in woken {
                    if let Err(error) = for_card.send(&deadline) {
                        tracing::debug!("rendering time could not be charged: {error}");
                    }
                }
            })?);
        }
        Ok(())
    }

    /// Lets no further charge begin.
    pub(super) fn stop(&mut self) {
        self.keep_running = None;
    }

    /// Ends a charge that is under way, and waits for the threads.
    pub(super) fn join(&mut self) {
        self.stop();
        self.canceller.cancel();
        for handle in self.handles.drain(..) {
            drop(handle.join());
        }
    }
}
