//! A session with a card behind another APDU socket.

use srm_client::transport::{Socket, Transport};
use srm_core::Protocol;
use srm_daemon::{Contact, Silence, Supply};

use super::silence;

pub(super) struct Remote(pub Socket);

impl Contact for Remote {
    fn reset(&mut self, protocol: Option<Protocol>, _: &Supply) -> Result<Vec<u8>, Silence> {
        // The connection may have been to a daemon that has restarted since.
        self.0.disconnect();
        self.0.reset_as(protocol).map_err(silence)
    }

    fn transmit(&mut self, apdu: &[u8], _: &mut Supply) -> Result<Vec<u8>, Silence> {
        self.0.transmit(apdu).map_err(silence)
    }

    fn power_off(&mut self) {
        self.0.disconnect();
    }
}
