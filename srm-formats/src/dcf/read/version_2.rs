//! The headers of version 2, which are the nested boxes of an ISO media file.

use std::io::{Read, Seek};

use srm_core::ContentId;

use super::reader::Reader;
use super::{checked, content_name};
use crate::dcf::{Container, Method};
use crate::error::{Error, Place, Result};

const MAX_BOXES: usize = 4096;

impl<R: Read + Seek> Reader<R> {
    /// Calls `visit` inside each box up to the end of the current one, and skips what it leaves unread.
    fn each_box(&mut self, mut visit: impl FnMut(&mut Self, &str) -> Result<()>) -> Result<()> {
        let outer = self.end;
        while self.position < outer {
            let start = self.position;
            let size = self.number("box size", 4)?;
            let name = self.text("box type", 4)?;
            let size = match size {
                0 => outer - start,
                1 => self.number("box size (64 bits)", 8)?,
                size => size,
            };
            self.mark = start;
            self.tally.boxes += 1;
            if size > outer - start {
                return Err(self.fault(format_args!(
                    "the {name} box claims {size} bytes, but only {} are left: the file is truncated or \
                     damaged",
                    outer - start
                )));
            }
            if size < self.position - start || self.tally.boxes > MAX_BOXES {
                return Err(self.fault(format_args!(
                    "the {name} box is smaller than its header, or past the limit of {MAX_BOXES} boxes"
                )));
            }
            self.end = start + size;
            if matches!(&*name, "odrm" | "odhe" | "ohdr" | "grpi" | "odda" | "odrb")
                && self.number("version and flags", 4)? >> 24 != 0
            {
                return Err(self.fault(format_args!("the {name} box has an unknown version")));
            }
            visit(self, &name)?;
            self.skip_to(start + size)?;
            self.end = outer;
        }
        Ok(())
    }

    pub(super) fn version_2(
        &mut self,
        containers: &mut Vec<Container>,
        rights: &mut Vec<Vec<u8>>,
    ) -> Result<()> {
        self.each_box(|r, name| match name {
            "odrm" => r.container().map(|container| containers.push(container)),
            "mdri" => r.each_box(|r, name| {
                if name == "odrb" {
                    r.bytes("embedded rights", r.end - r.position).map(|bytes| rights.push(bytes))
                } else {
                    Ok(())
                }
            }),
            _ => Ok(()),
        })?;
        if containers.is_empty() {
            return Err(Error::malformed(
                "it is an ISO media file with no odrm box, so not a DCF (PDCF is not read)",
            ));
        }
        Ok(())
    }

    fn container(&mut self) -> Result<Container> {
        let start = self.position;
        let mut header = None;
        let mut data = None;
        let mut title = None;
        self.each_box(|r, name| {
            if name == "odhe" {
                let length = r.number("content type length", 1)?;
                let content_type = r.text("content type", length)?;
                r.each_box(|r, name| {
                    if name == "ohdr" {
                        r.common_headers(&content_type).map(|read| header = Some(read))
                    } else if name == "udta" {
                        title = r.title();
                        Ok(())
                    } else {
                        Ok(())
                    }
                })?;
            } else if name == "odda" {
                let length = r.number("data length", 8)?;
                r.require("the content", length)?;
                data = Some(r.position..r.position + length);
            }
            Ok(())
        })?;
        let (Some(header), Some(data)) = (header, data) else {
            return Err(Error::at(Place::Byte(start), "the odrm box lacks its ohdr or its odda box"));
        };
        checked(Container { data, title: title.or(header.title.clone()), ..header })
    }

    /// The first `titl` in a user data box. Content plays without it, so damage in that box is passed over.
    fn title(&mut self) -> Option<String> {
        let tally = self.tally;
        let fields = self.fields.len();
        let mut title = None;
        let read = self.each_box(|r, name| {
            if name == "titl" && title.is_none() {
                let body = r.bytes("title", r.end - r.position)?;
                title = title_text(&body);
                r.note("title", title.as_deref().unwrap_or_default());
            }
            Ok(())
        });
        if read.is_err() {
            self.tally = tally;
            self.tally.metadata += title.as_ref().map_or(0, String::len) as u64;
            self.fields.truncate(fields);
        }
        title
    }

    fn method(&mut self, name: &str) -> Result<Method> {
        let code = self.number(name, 1)?;
        [Method::Clear, Method::Cbc, Method::Ctr]
            .into_iter()
            .find(|method| *method as u64 == code)
            .ok_or_else(|| self.fault(format_args!("the {name} {code} is unknown")))
    }

    fn common_headers(&mut self, content_type: &str) -> Result<Container> {
        let method = self.method("encryption method")?;
        let padding = self.number("padding scheme", 1)?;
        if padding > 1 {
            return Err(self.fault(format_args!("the padding scheme {padding} is unknown")));
        }
        let plaintext_length = Some(self.number("plaintext length", 8)?).filter(|length| *length > 0);
        let lengths = [
            self.number("content id length", 2)?,
            self.number("issuer URL length", 2)?,
            self.number("headers length", 2)?,
        ];
        let content_id = self.text("content id", lengths[0])?.trim_end_matches('\0').into();
        let issuer_url = self.text("issuer URL", lengths[1])?.trim_end_matches('\0').into();
        let text = self.text("textual headers", lengths[2])?;
        let headers = self.headers(text.split('\0'))?;
        let mut group_id = None;
        let mut group_key = None;
        self.each_box(|r, name| {
            if name == "grpi" {
                let id_length = r.number("group id length", 2)?;
                let method = r.method("group key method")?;
                let key_length = r.number("group key length", 2)?;
                let id = group_name(&r.bytes("group id", id_length)?);
                r.note("group id", &id);
                let key = r.bytes("group key", key_length)?;
                if method == Method::Clear || !matches!(key.len(), 32 | 48) {
                    return Err(r.fault("the group key is not an IV and one or two encrypted blocks"));
                }
                group_id = Some(id);
                group_key = Some((method, key));
            }
            Ok(())
        })?;
        Ok(Container {
            content_type: content_type.into(),
            content_id,
            issuer_url,
            title: content_name(&headers),
            headers,
            method,
            group_id,
            plaintext_length,
            padded: padding == 1 && method == Method::Cbc,
            group_key,
            data: 0..0,
            has_rights: false,
        })
    }
}

/// For an ISO file in which no container was found: one that never claimed to be a DCF is not a damaged one.
pub(super) fn refuse_other_brands(start: &[u8]) -> Result<()> {
    let size = start.first_chunk().map_or(0, |size| u32::from_be_bytes(*size) as usize);
    let brands = start.get(8..size.min(start.len())).unwrap_or_default().as_chunks::<4>().0;
    let Some(major) = brands.first() else { return Ok(()) };
    if brands.contains(b"odcf") {
        return Ok(());
    }
    let kind = if brands.contains(b"opf2") { "a PDCF, which vsrm does not read: an" } else { "an" };
    Err(Error::malformed(format_args!(
        "it is {kind} ISO media file of the brand \"{}\" with no odrm box, so not a DCF",
        major.escape_ascii()
    )))
}

/// 3GPP TS 26.244's title box: version and flags, a language, then UTF-8, or UTF-16 behind a byte-order mark.
fn title_text(body: &[u8]) -> Option<String> {
    let (text, ..) = encoding_rs::UTF_8.decode(body.get(6..)?);
    let text = text.split('\0').next()?;
    (!text.is_empty()).then(|| text.into())
}

/// A recorder may store a broadcast content id as its twelve raw bytes.
fn group_name(bytes: &[u8]) -> ContentId {
    match bytes.try_into() {
        Ok(raw) if !bytes.iter().all(u8::is_ascii_graphic) => crate::bcast::Bci(raw).content_id(),
        _ => String::from_utf8_lossy(bytes).trim_end_matches('\0').into(),
    }
}
