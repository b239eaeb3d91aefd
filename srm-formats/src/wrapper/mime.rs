//! MIME. `mailparse` reads headers, encodings and multiparts. A DRM message is no multipart to it, so that is cut here.

use mailparse::{MailHeaderMap, MailParseError, ParsedMail, parse_mail};

use super::{Media, Parcel};
use crate::error::{Error, Result};

const MOST_PARTS: usize = 256;
const MOST_NESTING: usize = 8;
const LONGEST_PREAMBLE: usize = 1024;
const MESSAGE: &str = "application/vnd.oma.drm.message";
const RIGHTS: [&str; 4] = [
    "application/vnd.oma.drm.rights+xml",
    "application/vnd.oma.drm.rights+wbxml",
    "application/vnd.oma.drm.ro+xml",
    "application/vnd.oma.drm.roap-pdu+xml",
];
const DCF: [&str; 2] = ["application/vnd.oma.drm.content", "application/vnd.oma.drm.dcf"];

/// Whether it starts with a boundary or with headers, and a content type follows.
pub(crate) fn is_mime(bytes: &[u8]) -> bool {
    let bytes = behind_preamble(trimmed(bytes));
    if !bytes.first().is_some_and(|first| first.is_ascii_alphabetic() || *first == b'-') {
        return false;
    }
    let lines = bytes[..bytes.len().min(64 << 10)].split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
    let mut headers = lines.take_while(|line| !line.is_empty());
    headers.any(|line| line.get(..13).is_some_and(|name| name.eq_ignore_ascii_case(b"content-type:")))
}

fn trimmed(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes).trim_ascii_start()
}

/// MIME allows words before the first boundary. With no headers in front, only a part's own header tells the boundary.
fn behind_preamble(bytes: &[u8]) -> &[u8] {
    let is_header = |line: &[u8]| line.get(..8).is_some_and(|name| name.eq_ignore_ascii_case(b"content-"));
    let mut lines =
        bytes[..bytes.len().min(LONGEST_PREAMBLE)].split_inclusive(|byte| *byte == b'\n').peekable();
    let mut start = 0;
    while let Some(line) = lines.next() {
        let is_prose =
            !line.starts_with(b"<") && line.iter().all(|byte| *byte >= b' ' || byte.is_ascii_whitespace());
        if line.starts_with(b"--") && (start == 0 || lines.peek().is_some_and(|next| is_header(next))) {
            return &bytes[start..];
        }
        if is_header(line) || !is_prose {
            break;
        }
        start += line.len();
    }
    bytes
}

fn malformed(error: MailParseError) -> Error {
    Error::malformed(format_args!("a MIME part is malformed: {error}"))
}

pub(super) fn read(bytes: &[u8]) -> Result<Parcel> {
    if bytes.len() > crate::MAX_DOCUMENT {
        return Err(Error::malformed(format_args!(
            "it is larger than the limit of {} MiB",
            crate::MAX_DOCUMENT >> 20
        )));
    }
    let mut parcel = Parcel::default();
    parcel.add_file(behind_preamble(trimmed(bytes)), 0)?;
    if parcel.rights.is_empty() && parcel.media.is_empty() {
        return Err(Error::malformed(
            "it is an e-mail or another MIME file, with no DRM message, rights or DCF in it",
        ));
    }
    Ok(parcel)
}

impl Parcel {
    fn add_file(&mut self, bytes: &[u8], depth: usize) -> Result<()> {
        if bytes.starts_with(b"--") {
            return self.add_message(bytes, None);
        }
        // Each part costs far more memory than its bytes.
        if bytes.array_windows().filter(|three| *three == b"\n--").count() > 64 * MOST_PARTS {
            return Err(too_many_parts());
        }
        // A mailbox or a saved HTTP response has one more line in front.
        let has_lead = bytes.starts_with(b"From ") || bytes.starts_with(b"HTTP/");
        let start = match bytes.iter().position(|byte| *byte == b'\n') {
            Some(end) if has_lead => end + 1,
            _ => 0,
        };
        self.add_entity(&parse_mail(&bytes[start..]).map_err(malformed)?, depth)
    }

    fn add_entity(&mut self, entity: &ParsedMail, depth: usize) -> Result<()> {
        if depth > MOST_NESTING {
            return Err(Error::malformed(format_args!("its parts are nested more than {MOST_NESTING} deep")));
        }
        if self.rights.len() + self.media.len() > MOST_PARTS {
            return Err(too_many_parts());
        }
        let body = || entity.get_body_raw().map_err(malformed);
        let name = entity
            .get_content_disposition()
            .params
            .remove("filename")
            .or_else(|| entity.ctype.params.get("name").cloned());
        match entity.ctype.mimetype.as_str() {
            MESSAGE => {
                self.add_message(&body()?, entity.ctype.params.get("boundary").map(String::as_bytes))?
            }
            "message/rfc822" => self.add_file(&body()?, depth + 1)?,
            kind if RIGHTS.contains(&kind) => self.rights.push(body()?),
            kind if DCF.contains(&kind) => self.media.push(media(entity, false)?),
            _ if name.is_some_and(|name| name.to_lowercase().ends_with(".dm")) => {
                self.add_message(&body()?, None)?
            }
            _ => entity.subparts.iter().try_for_each(|part| self.add_entity(part, depth + 1))?,
        }
        Ok(())
    }

    /// With no `boundary` stated, the first line is one.
    fn add_message(&mut self, body: &[u8], boundary: Option<&[u8]>) -> Result<()> {
        let mut content = Vec::new();
        let mut has_rights = false;
        let body = if boundary.is_some() { trimmed(body) } else { behind_preamble(trimmed(body)) };
        for part in split(body, boundary)? {
            let entity = parse_mail(part).map_err(malformed)?;
            if RIGHTS.contains(&entity.ctype.mimetype.as_str()) {
                self.rights.push(entity.get_body_raw().map_err(malformed)?);
                has_rights = true;
            } else if !entity.ctype.mimetype.contains("roap-trigger") {
                content.push(entity);
            }
        }
        // Rights under another type would otherwise pass for content, and the content for free.
        if content.len() > 1 && !content.iter().all(|entity| DCF.contains(&entity.ctype.mimetype.as_str())) {
            let types: Vec<_> = content.iter().map(|entity| entity.ctype.mimetype.as_str()).collect();
            return Err(Error::malformed(format_args!(
                "a DRM message has one part of content, and here are {}",
                types.join(" and ")
            )));
        }
        content.iter().try_for_each(|entity| media(entity, has_rights).map(|media| self.media.push(media)))
    }
}

fn too_many_parts() -> Error {
    Error::malformed(format_args!("it has more than {MOST_PARTS} parts"))
}

fn media(entity: &ParsedMail, has_rights: bool) -> Result<Media> {
    let encoding =
        entity.headers.get_first_value("Content-Transfer-Encoding").unwrap_or_default().trim().to_lowercase();
    if !["", "binary", "7bit", "8bit", "base64", "quoted-printable"].contains(&encoding.as_str()) {
        return Err(Error::malformed(format_args!("the transfer encoding \"{encoding}\" is unknown")));
    }
    let id = entity.headers.get_first_value("Content-ID").unwrap_or_default();
    let id = id.trim().trim_start_matches('<').trim_end_matches('>');
    Ok(Media {
        content_type: entity.ctype.mimetype.clone(),
        content_id: if id.is_empty() || id.starts_with("cid:") { id.into() } else { format!("cid:{id}") },
        has_rights,
        data: entity.get_body_raw().map_err(malformed)?,
    })
}

/// The parts between the boundary lines. The line end before a boundary belongs to the boundary.
fn split<'a>(body: &'a [u8], boundary: Option<&[u8]>) -> Result<Vec<&'a [u8]>> {
    let lines = || body.split_inclusive(|byte| *byte == b'\n');
    let first = lines().next().and_then(|line| line.trim_ascii_end().strip_prefix(b"--"));
    let boundary = boundary
        .or(first)
        .ok_or_else(|| Error::malformed("the DRM message does not start with a boundary"))?;

    let mut parts = Vec::new();
    // Where the present part starts, and the line end of the boundary before it.
    let mut open: Option<(usize, &[u8])> = None;
    let mut end = 0;
    for line in lines() {
        let start = end;
        end += line.len();
        let rest = line.trim_ascii_end().strip_prefix(b"--").and_then(|rest| rest.strip_prefix(boundary));
        let Some(rest @ (b"" | b"--")) = rest else { continue };
        if let Some((from, line_end)) = open {
            let part = &body[from..start];
            parts.push(part.strip_suffix(line_end).or(part.strip_suffix(b"\n")).unwrap_or(part));
        }
        if parts.len() > MOST_PARTS {
            return Err(too_many_parts());
        }
        if rest == b"--" || !parts.is_empty() && body[end..].trim_ascii().is_empty() {
            return Ok(parts);
        }
        open = Some((end, if line.ends_with(b"\r\n") { b"\r\n" } else { b"\n" }));
    }
    Err(Error::malformed("the DRM message ends before its last boundary: the file is cut short"))
}
