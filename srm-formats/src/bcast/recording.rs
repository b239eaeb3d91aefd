//! Recordings, and the information block that lets an issuer sell rights to them.
//!
//! They are in 5.2.1.8 to 5.2.1.11 of the BCAST rights objects draft of 2005.

use srm_core::pki::{PrivateKey, PublicKey};
use srm_core::{ContentId, ContentKey, Field, Random, Time};

use super::bits::{Reader, Writer};
use super::seal::Seal;
use super::{Bci, Layout, Signer};
use crate::cipher::{Key, decrypt_block, encrypt_block, head, unwrap, wrap, xor};
use crate::dcf::Packer;
use crate::error::{Error, ErrorKind, Result};
use crate::text::{from_base64, to_base64};

const BASE_LENGTH: usize = 53;
/// Type 1 pads its body to 48 bytes, and wrapping adds 8.
const WRAPPED_LENGTH: usize = 56;
const NTP_EPOCH: i64 = 2_208_988_800;

/// A moment as NTP counts it, to a sixteenth of a second. It spans 1968 to 2104.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NtpTime {
    /// The whole seconds.
    pub time: Time,
    /// The fraction of a second, from 0 to 15.
    pub sixteenths: u8,
}

impl NtpTime {
    fn read(r: &mut Reader, name: &'static str) -> Result<Self> {
        let bits: i64 = r.number(name, 36)?;
        // A clear top bit means that the count has rolled over, in 2036.
        let seconds = (bits >> 4) + if bits >> 35 == 0 { 1 << 32 } else { 0 };
        let time = Time::from_unix(seconds - NTP_EPOCH).ok_or_else(|| r.fault("is not a date"))?;
        r.note(format_args!("{time} and {}/16 s", bits & 15));
        Ok(Self { time, sixteenths: bits.to_le_bytes()[0] & 15 })
    }

    fn write(self, w: &mut Writer) -> Result<()> {
        let seconds = self.time.unix() + NTP_EPOCH;
        if !(1 << 31..3 << 31).contains(&seconds) {
            return Err(Error::malformed(format_args!(
                "{} is outside the span of a recording's timestamp, 1968-01-20 to 2104-02-26",
                self.time
            )));
        }
        w.number("seconds", 32, seconds & 0xFFFF_FFFF)?;
        w.number("sixteenths", 4, self.sixteenths)
    }
}

/// How a recording's information block is protected.
#[derive(Debug, Clone, Copy)]
pub enum RecordingSeal<'a> {
    /// A MAC under the broadcast key.
    Mac(Layout),
    /// The recording device's signature.
    Signed(Layout, &'a PrivateKey),
    /// Type 1: encrypted for the issuer, who then need not remember the broadcast key.
    ForIssuer(&'a PublicKey),
}

/// What was recorded and when, with the key of the recording.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Recording {
    /// The broadcast that was recorded.
    pub bci: Bci,
    /// When the recording began.
    pub start: NtpTime,
    /// When it ended.
    pub end: NtpTime,
    /// The key of the recorded content.
    pub key: ContentKey,
}

fn aes_128(key: &ContentKey) -> Result<Key> {
    key.as_bytes().try_into().map_err(|_| Error::malformed("a recording needs keys of 128 bits"))
}

impl Recording {
    /// The BCI and the two times.
    fn header(&self) -> Result<Vec<u8>> {
        Writer::collect(|w| {
            w.bytes(&self.bci.0).and_then(|()| self.start.write(w)).and_then(|()| self.end.write(w))
        })
    }

    /// The id of its DCF, made of the BCI and the two times.
    ///
    /// # Errors
    /// If a time is outside NTP's span.
    pub fn content_id(&self) -> Result<ContentId> {
        // Twelve bytes are whole base64 groups, so this is the BCI's base64 followed by the timestamp's.
        Ok(to_base64(self.header()?).into())
    }

    /// A packer whose DCF has the recording's content id, group box and issuer URL.
    ///
    /// # Errors
    /// If a key or a time does not fit the format.
    pub fn packer(
        &self,
        broadcast_key: &ContentKey,
        issuer_url: &str,
        seal: RecordingSeal,
        random: &mut Random,
    ) -> Result<Packer> {
        let header = self.header()?;
        let own = aes_128(&self.key)?;
        let broadcast = aes_128(broadcast_key)?;
        let salt = random.array();
        let base = [&header[..], &salt, &encrypt_block(&broadcast, xor(&own, &salt))].concat();
        let (kind, block) = match seal {
            RecordingSeal::Mac(layout) => ("", Signer::Mac(&broadcast).seal(base, layout, 0, random)?),
            RecordingSeal::Signed(layout, key) => ("", Signer::Rsa(key).seal(base, layout, 0, random)?),
            RecordingSeal::ForIssuer(issuer) => {
                let sealed = issuer
                    .raw_encrypt(&salt)
                    .zip(wrap(&salt, &[&header[..], &own, &[0x80], &[0; 10]].concat()));
                (
                    "?ribtype=1",
                    sealed
                        .map(|parts| <[_; 2]>::from(parts).concat())
                        .ok_or_else(|| Error::malformed("the issuer's key is unusable"))?,
                )
            }
        };
        let mut packer = Packer::new(self.content_id()?, self.key.clone());
        packer.issuer_url = format!("{issuer_url}{kind}?rib={}", to_base64(block));
        packer.group = Some((self.bci.content_id(), broadcast_key.clone()));
        packer.is_recording = true;
        Ok(packer)
    }
}

/// A recording information block as it was received.
#[derive(Debug, Clone)]
pub struct RecordingBlock {
    bytes: Vec<u8>,
    for_issuer: bool,
}

impl RecordingBlock {
    pub(crate) fn has_length(length: usize) -> bool {
        length.checked_sub(BASE_LENGTH).is_some_and(Seal::has_length) || Self::is_type_1(length)
    }

    fn is_type_1(length: usize) -> bool {
        matches!(length.checked_sub(WRAPPED_LENGTH), Some(128 | 256 | 384 | 512))
    }

    /// Tells the type by the length.
    ///
    /// # Errors
    /// If no block has this length.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::new(bytes.into(), Self::is_type_1(bytes.len()))
    }

    /// The block in a recording's issuer URL. The URL is never contacted.
    ///
    /// # Errors
    /// If it has no `rib` parameter, or that is no block.
    pub fn from_url(url: &str) -> Result<Self> {
        let parameter = |name: &str| url.trim().rsplit(['?', '&']).find_map(|part| part.strip_prefix(name));
        let text = parameter("rib=").ok_or_else(|| {
            Error::malformed("the issuer URL has no rib parameter, so this is not a recording")
        })?;
        let bytes = from_base64(&percent_encoding::percent_decode_str(text).decode_utf8_lossy())
            .map_err(|cause| Error::malformed(format_args!("the rib parameter {cause}")))?;
        match parameter("ribtype=") {
            kind @ (None | Some("1")) => Self::new(bytes, kind.is_some()),
            Some(other) => Err(Error::malformed(format_args!("the ribtype \"{other}\" is unknown"))),
        }
    }

    fn new(bytes: Vec<u8>, for_issuer: bool) -> Result<Self> {
        let block = Self { bytes, for_issuer };
        match for_issuer {
            true if block.bytes.len() <= WRAPPED_LENGTH => {
                Err(Error::malformed("the recording information block is too short for type 1"))
            }
            true => Ok(block),
            false => block.read(None).map(|_| block.clone()),
        }
    }

    /// Its fields. Nothing is verified.
    pub fn annotate(&self) -> Vec<Field> {
        let mut fields = Vec::new();
        if self.for_issuer {
            let r = &mut Reader::new(&self.bytes, 0, Some(&mut fields));
            drop(
                r.bytes("RSA of Krib", self.bytes.len() - WRAPPED_LENGTH)
                    .and_then(|_| r.bytes("wrapped body", WRAPPED_LENGTH)),
            );
        } else {
            drop(self.read(Some(&mut fields)));
        }
        fields
    }

    /// The recording with its key still encrypted, the salt, and the trailer.
    fn read(&self, notes: Option<&mut Vec<Field>>) -> Result<(Recording, Key, Seal)> {
        let r = &mut Reader::new(&self.bytes, 0, notes);
        let (bci, start, end) = read_header(r)?;
        let salt = r.array("salt")?;
        let key = r.array::<16>("salted_key")?.into();
        Ok((Recording { bci, start, end, key }, salt, Seal::read(r, &self.bytes, 0)?))
    }

    /// The issuer's side: verifies the block and recovers the recording's key.
    ///
    /// Type 1 needs `issuer`. The others need `broadcast_key`, and a signed one its recorder among
    /// `recorders`.
    ///
    /// # Errors
    /// If a key that it needs is missing, or the block does not verify.
    pub fn open(
        &self,
        broadcast_key: impl FnOnce(Bci) -> Option<ContentKey>,
        recorders: &[PublicKey],
        issuer: Option<&PrivateKey>,
    ) -> Result<Recording> {
        let missing = |what: &str| {
            Error::of(
                ErrorKind::NeedsKey,
                format_args!("the recording information block cannot be opened without {what}"),
            )
        };
        let forged = |cause: &str| {
            Error::of(ErrorKind::Unverified, format_args!("the recording information block {cause}"))
        };
        if self.for_issuer {
            let (sealed, wrapped) = self.bytes.split_at(self.bytes.len() - WRAPPED_LENGTH);
            let number = issuer
                .ok_or_else(|| missing("the issuer's private key"))?
                .raw_decrypt(sealed, &mut Random::system());
            // One error for every failure, so that it says nothing of what the RSA value decrypts to.
            let body = number.and_then(|number| {
                let body = unwrap(number.last_chunk()?, wrapped)?;
                number.iter().rev().skip(16).all(|byte| *byte == 0).then_some(body)
            });
            let body = body
                .filter(|body| body[37] == 0x80 && body[38..] == [0; 10])
                .ok_or_else(|| forged("is damaged, or for another issuer"))?;
            let (bci, start, end) = read_header(&mut Reader::new(&body, 0, None))?;
            return Ok(Recording { bci, start, end, key: head::<16>(&body[21..]).into() });
        }
        let (sealed, salt, seal) = self.read(None)?;
        let broadcast = aes_128(&broadcast_key(sealed.bci).ok_or_else(|| missing("the broadcast key"))?)?;
        if !seal.has_mac_of(&broadcast) && !recorders.iter().any(|key| seal.is_signed_by(key)) {
            return Err(forged(if seal.is_signature {
                "was altered, or signed by a device that is not known"
            } else {
                "has a wrong MAC: it was altered, or made under another broadcast key"
            }));
        }
        Ok(Recording { key: xor(&decrypt_block(&broadcast, aes_128(&sealed.key)?), &salt).into(), ..sealed })
    }
}

fn read_header(r: &mut Reader) -> Result<(Bci, NtpTime, NtpTime)> {
    Ok((Bci(r.array("BCI")?), NtpTime::read(r, "start")?, NtpTime::read(r, "end")?))
}
