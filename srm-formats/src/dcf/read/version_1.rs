//! The header of version 1: a few lengths, then lines of text.

use std::io::{Read, Seek};

use super::reader::Reader;
use super::{checked, content_name};
use crate::dcf::{Container, Method};
use crate::error::{Error, Place, Result};

impl<R: Read + Seek> Reader<R> {
    fn uintvar(&mut self, name: &str) -> Result<u64> {
        let start = self.position;
        let mut value = 0;
        for _ in 0..5 {
            let byte = self.bytes(name, 1)?[0];
            self.mark = start;
            value = value << 7 | u64::from(byte & 0x7F);
            if byte < 0x80 {
                self.note(name, value);
                return Ok(value);
            }
        }
        Err(self.fault(format_args!("the {name} is longer than 5 bytes")))
    }

    pub(super) fn version_1(&mut self) -> Result<Container> {
        self.number("version", 1)?;
        let lengths = [self.number("content type length", 1)?, self.number("content id length", 1)?];
        let content_type = self.text("content type", lengths[0])?;
        let content_id = self.text("content id", lengths[1])?.into();
        let lengths = [self.uintvar("headers length")?, self.uintvar("data length")?];
        if lengths[0] > 0xFFFF {
            return Err(self.fault("the headers are longer than the limit of 65,535 bytes"));
        }
        let text = self.text("headers", lengths[0])?;
        let headers = self.headers(text.lines())?;
        let header = |wanted: &str| {
            headers.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value.clone())
        };
        let encryption = header("Encryption-Method").unwrap_or("AES128CBC".into()).to_ascii_uppercase();
        let mut parts = encryption.split(';').map(str::trim);
        let method = match parts.next() {
            Some("AES128CBC") => Method::Cbc,
            Some("NULL") => Method::Clear,
            _ => return Err(self.fault(format_args!("the encryption method \"{encryption}\" is unknown"))),
        };
        let plaintext_length = parts.find_map(|part| part.strip_prefix("PLAINTEXTLEN=")?.parse().ok());
        // Nokia's agent writes 0 for "to the end of the file".
        let length = if lengths[1] == 0 { self.end - self.position } else { lengths[1] };
        self.require("the content", length)?;
        let issuer_url = header("Rights-Issuer").unwrap_or_default();
        let data = self.position..self.position + length;
        checked(Container {
            content_type,
            content_id,
            issuer_url,
            title: content_name(&headers),
            headers,
            method,
            group_id: None,
            plaintext_length,
            padded: method == Method::Cbc,
            group_key: None,
            data,
            has_rights: false,
        })
    }
}

/// Version 1 has lengths of one byte, which a conversion of line ends can change or push aside.
pub(super) fn check_alignment(start: &[u8]) -> Result<()> {
    let has_id_at = |offset: usize| start.get(offset..).is_some_and(|id| id.starts_with(b"cid:"));
    let id_offset = 3 + usize::from(start[1]);
    let is_id_nearby = (id_offset - 3..=id_offset + 3).any(has_id_at);
    if !start[3].is_ascii_alphanumeric() || is_id_nearby && !has_id_at(id_offset) {
        return Err(Error::at(
            Place::Byte(1),
            "the header is shifted against its lengths, as after a transfer in text mode",
        ));
    }
    Ok(())
}
