//! Does what a PC/SC program does, and says at which step that fails.

use std::sync::mpsc;
use std::time::Duration;

use pcsc::{Context, Disposition, Protocols, Scope, ShareMode};
use srm_client::transport::Pcsc;

const PATIENCE: Duration = Duration::from_secs(2);

/// Why a program gets no further.
pub(super) enum Setback {
    /// polkit has said no, or pcscd has hung up for another reason.
    TurnedAway,
    /// pcscd and this libpcsclite do not speak the same protocol.
    OtherVersion,
    /// There is no such reader, or it is empty.
    NoCard,
    /// Another program keeps the card to itself.
    Busy,
    Other(pcsc::Error),
}

impl From<pcsc::Error> for Setback {
    fn from(error: pcsc::Error) -> Self {
        match error {
            pcsc::Error::SecurityViolation => Self::TurnedAway,
            pcsc::Error::ServiceStopped => Self::OtherVersion,
            pcsc::Error::NoSmartcard | pcsc::Error::RemovedCard => Self::NoCard,
            pcsc::Error::SharingViolation => Self::Busy,
            other => Self::Other(other),
        }
    }
}

/// Under socket activation this also waits for pcscd to start.
pub(super) fn reach_pcscd() -> Result<(), Setback> {
    Ok(Context::establish(Scope::User).map(drop)?)
}

/// Connects to the card in the reader of this name. It sends nothing, and leaves the card as it is.
pub(super) fn reach_card(name: &str) -> Result<(), Setback> {
    let reader = Pcsc::new(name).map_err(|_| Setback::NoCard)?;
    reader.wait_for(true, PATIENCE).map_err(|_| Setback::NoCard)?;
    let name = std::ffi::CString::new(reader.name()).unwrap_or_default();
    let connect = move || {
        let card = Context::establish(Scope::User)?.connect(&name, ShareMode::Shared, Protocols::ANY)?;
        card.disconnect(Disposition::LeaveCard).map_err(|(_, error)| error)
    };
    // The call blocks for as long as another program has a transaction.
    let (sender, result) = mpsc::channel();
    std::thread::spawn(move || sender.send(connect()));
    Ok(result.recv_timeout(2 * PATIENCE).map_err(|_| Setback::Busy)??)
}
