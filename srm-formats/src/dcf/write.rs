//! Writing a DCF of version 2.

use std::io::{Read, Write};

use srm_core::{ContentId, ContentKey, Random};

use super::content::{CHUNK, ctr};
use super::{Method, aes_key};
use crate::cipher::{cbc_encrypt, head};
use crate::error::{Error, ErrorKind, Result};

/// Writes one piece of content as a version 2 DCF.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Packer {
    /// The id by which rights name the content.
    pub content_id: ContentId,
    /// The content key.
    pub key: ContentKey,
    /// The content's media type.
    pub content_type: String,
    /// How to encrypt it.
    pub method: Method,
    /// Where rights can be had.
    pub issuer_url: String,
    /// Textual headers, by name.
    pub headers: Vec<(String, String)>,
    /// A group's id and key.
    pub group: Option<(ContentId, ContentKey)>,
    /// Rights documents to carry inside the file.
    pub embedded_rights: Vec<Vec<u8>>,
    /// A recording's content key is under CBC whatever its content's method is.
    pub(crate) is_recording: bool,
}

impl Packer {
    /// CBC, with no optional header.
    pub fn new(content_id: impl Into<ContentId>, key: ContentKey) -> Self {
        Self {
            content_id: content_id.into(),
            key,
            content_type: "application/octet-stream".into(),
            method: Method::Cbc,
            issuer_url: String::new(),
            headers: Vec::new(),
            group: None,
            embedded_rights: Vec::new(),
            is_recording: false,
        }
    }

    /// Encrypts the next `length` bytes of `input`.
    ///
    /// # Errors
    /// If a header does not fit its field, a key is not 128 bits, or reading or writing fails.
    pub fn write(
        &self,
        mut input: impl Read,
        length: u64,
        mut output: impl Write,
        random: &mut Random,
    ) -> Result<()> {
        let key = aes_key(&self.key)?;
        let mut iv = random.array::<16>();
        let stored = match self.method {
            Method::Clear => length,
            Method::Cbc => (length / 16 + 2) * 16,
            Method::Ctr => length + 16,
        };
        let headers = self.headers_box(length, random)?;
        output.write_all(&boxed(b"ftyp", &[b"odcf\0\0\0\x02odcf"])?)?;
        output.write_all(
            &[
                large_header(b"odrm", headers.len() as u64 + 28 + stored),
                headers,
                large_header(b"odda", 8 + stored),
                stored.to_be_bytes().into(),
            ]
            .concat(),
        )?;
        if self.method != Method::Clear {
            output.write_all(&iv)?;
        }
        let mut chunk = Vec::with_capacity(CHUNK + 16);
        let mut offset = 0;
        loop {
            let wanted = (length - offset).min(CHUNK as u64);
            chunk.clear();
            if (input.by_ref().take(wanted).read_to_end(&mut chunk)? as u64) < wanted {
                return Err(Error::of(
                    ErrorKind::Io,
                    format_args!("the input ended before its {length} bytes"),
                ));
            }
            let is_last = offset + wanted == length;
            match self.method {
                Method::Clear => {}
                Method::Ctr => ctr(&key, &iv, offset, &mut chunk),
                Method::Cbc => {
                    let padding = if is_last { 16 - length.to_le_bytes()[0] % 16 } else { 0 };
                    chunk.resize(chunk.len() + usize::from(padding), padding);
                    cbc_encrypt(&key, &iv, &mut chunk);
                    iv = head(&chunk[chunk.len() - 16..]);
                }
            }
            output.write_all(&chunk)?;
            if is_last {
                break;
            }
            offset += wanted;
        }
        if !self.embedded_rights.is_empty() {
            let objects = self
                .embedded_rights
                .iter()
                .map(|rights| boxed(b"odrb", &[&[0; 4], rights]))
                .collect::<Result<Vec<_>>>()?;
            output.write_all(&boxed(b"mdri", &[&objects.concat()])?)?;
        }
        Ok(output.flush()?)
    }

    /// Bento4 opens the content key by the content's method, whatever this box says.
    fn group_box(&self, random: &mut Random) -> Result<Vec<u8>> {
        let Some((id, group_key)) = &self.group else { return Ok(Vec::new()) };
        let method = if self.method == Method::Ctr && !self.is_recording { Method::Ctr } else { Method::Cbc };
        let iv = random.array();
        let mut sealed = aes_key(&self.key)?.to_vec();
        if method == Method::Ctr {
            ctr(&aes_key(group_key)?, &iv, 0, &mut sealed);
        } else {
            sealed.extend([16; 16]);
            cbc_encrypt(&aes_key(group_key)?, &iv, &mut sealed);
        }
        let id_length = length_of::<2>("the group id", id.as_str())?;
        let scheme = [method as u8, 0, (iv.len() + sealed.len()).to_le_bytes()[0]];
        boxed(b"grpi", &[&[0; 4], &id_length, &scheme, id.as_str().as_bytes(), &iv, &sealed])
    }

    fn headers_box(&self, length: u64, random: &mut Random) -> Result<Vec<u8>> {
        if self.headers.iter().any(|(name, value)| name.contains([':', '\0']) || value.contains('\0')) {
            return Err(Error::malformed("a header's name has a colon, or a header has a NUL"));
        }
        let text: String = self.headers.iter().map(|(name, value)| format!("{name}:{value}\0")).collect();
        let group = self.group_box(random)?;
        let id = self.content_id.as_str();
        let url = &self.issuer_url;
        let lengths = [
            length_of::<2>("the content id", id)?,
            length_of("the issuer URL", url)?,
            length_of("the headers", &text)?,
        ]
        .concat();
        let scheme = [0, 0, 0, 0, self.method as u8, (self.method == Method::Cbc).into()];
        let common = boxed(
            b"ohdr",
            &[
                &scheme,
                &length.to_be_bytes(),
                &lengths,
                id.as_bytes(),
                url.as_bytes(),
                text.as_bytes(),
                &group,
            ],
        )?;
        boxed(
            b"odhe",
            &[
                &[0; 4],
                &length_of::<1>("the content type", &self.content_type)?,
                self.content_type.as_bytes(),
                &common,
            ],
        )
    }
}

fn length_of<const N: usize>(field: &str, text: &str) -> Result<[u8; N]> {
    let length = text.len() as u64;
    let limit = (1 << (8 * N)) - 1;
    if length > limit {
        return Err(Error::malformed(format_args!("{field} has {length} bytes, where DCF allows {limit}")));
    }
    Ok(head(&length.to_be_bytes()[8 - N..]))
}

fn boxed(name: &[u8; 4], parts: &[&[u8]]) -> Result<Vec<u8>> {
    let body = parts.concat();
    let size = u32::try_from(body.len() + 8).map_err(|_| Error::malformed("a box is larger than 4 GiB"))?;
    Ok([&size.to_be_bytes()[..], name, &body].concat())
}

/// The start of a full box in the 64-bit size form.
fn large_header(name: &[u8; 4], body: u64) -> Vec<u8> {
    [&[0, 0, 0, 1], &name[..], &(body + 20).to_be_bytes(), &[0; 4]].concat()
}
