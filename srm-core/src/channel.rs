//! Secure messaging: AES-128-CTR, then HMAC-SHA1, with a sequence number in both.

use aes::Aes128;
use ctr::cipher::{InnerIvInit, StreamCipher};
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use zeroize::Zeroizing;

use crate::StatusWord;
use crate::apdu::{CLA_SECURE, Command, Response};

pub(crate) const MAC_LENGTH: usize = 20;

/// A message was replayed, reordered or altered. The channel is of no further use.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a message of the secure channel failed its MAC")]
pub struct Broken;

/// One end of an authenticated channel, made by [`crate::handshake`].
///
/// Opening a message consumes the channel and hands it back only if the message was genuine.
pub struct Channel {
    commands: Direction,
    responses: Direction,
}

impl Channel {
    pub(crate) fn new(master: &[u8]) -> Self {
        Self { commands: Direction::new(master, "command"), responses: Direction::new(master, "response") }
    }

    pub fn seal_command(&mut self, mut command: Command) -> Command {
        command.header[0] |= CLA_SECURE;
        self.commands.seal(&command.header, &mut command.data);
        command
    }

    /// # Errors
    /// If the command is not the next one that the device sealed.
    pub fn open_command(mut self, mut command: Command) -> Result<(Self, Command), Broken> {
        self.commands.open(&command.header, &mut command.data)?;
        command.header[0] &= !CLA_SECURE;
        Ok((self, command))
    }

    /// The real status word travels inside; the outer one is always 90 00.
    pub fn seal_response(&mut self, response: Response) -> Response {
        let mut data = response.into_bytes();
        self.responses.seal(&[], &mut data);
        Response::ok(data)
    }

    /// # Errors
    /// If the response is not the next one that the card sealed.
    pub fn open_response(mut self, mut response: Response) -> Result<(Self, Response), Broken> {
        if response.status != StatusWord::OK {
            return Err(Broken);
        }
        self.responses.open(&[], &mut response.data)?;
        Ok((self, Response::from_bytes(response.data).ok_or(Broken)?))
    }
}

impl std::fmt::Debug for Channel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Channel(at message {})", self.commands.sequence)
    }
}

struct Direction {
    cipher: Aes128,
    mac: Hmac<Sha1>,
    sequence: u64,
}

impl Direction {
    fn new(master: &[u8], name: &str) -> Self {
        let derive =
            |purpose: &str| Zeroizing::new(hmac_sha1(master, &[name.as_bytes(), purpose.as_bytes()]));
        let mut key = Zeroizing::new([0; 16]);
        key.copy_from_slice(&derive(" encryption")[..16]);
        Self { cipher: Aes128::new((&*key).into()), mac: keyed(&*derive(" mac")), sequence: 0 }
    }

    fn seal(&mut self, header: &[u8], data: &mut Vec<u8>) {
        self.apply_keystream(data);
        let mac = self.mac_of(header, data).finalize().into_bytes();
        data.extend(mac);
        self.sequence += 1;
    }

    fn open(&mut self, header: &[u8], data: &mut Vec<u8>) -> Result<(), Broken> {
        let length = data.len().checked_sub(MAC_LENGTH).ok_or(Broken)?;
        self.mac_of(header, &data[..length]).verify_slice(&data[length..]).map_err(|_| Broken)?;
        data.truncate(length);
        self.apply_keystream(data);
        self.sequence += 1;
        Ok(())
    }

    fn mac_of(&self, header: &[u8], data: &[u8]) -> Hmac<Sha1> {
        self.mac.clone().chain_update(self.sequence.to_be_bytes()).chain_update(header).chain_update(data)
    }

    fn apply_keystream(&self, data: &mut [u8]) {
        let counter = (u128::from(self.sequence) << 64).to_be_bytes();
        let core = ctr::CtrCore::inner_iv_init(self.cipher.clone(), &counter.into());
        ctr::Ctr128BE::<Aes128>::from_core(core).apply_keystream(data);
    }
}

fn keyed(key: &[u8]) -> Hmac<Sha1> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length")
}

/// HMAC-SHA1 over the concatenation of `parts`.
pub fn hmac_sha1(key: &[u8], parts: &[&[u8]]) -> [u8; 20] {
    parts.iter().fold(keyed(key), Mac::chain_update).finalize().into_bytes().into()
}
