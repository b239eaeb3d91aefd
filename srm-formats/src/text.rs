//! Text as people save it, and binary data written as text.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{Error, Place, Result};

/// Decodes by byte-order mark, by the zeros of UTF-16, by an XML declaration, or else as UTF-8.
///
/// # Errors
/// Names the first byte that the encoding does not allow. An encoding is never guessed.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes) {
        (_, [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..]) => {
            return Err(Error::malformed("UTF-32 is not read; save the file as UTF-8"));
        }
        (Some(marked), _) => marked,
        (None, [1..=0x7F, 0, 1..=0x7F, 0, ..]) => (UTF_16LE, 0),
        (None, [0, 1..=0x7F, 0, 1..=0x7F, ..]) => (UTF_16BE, 0),
        _ => (declared_encoding(bytes)?, 0),
    };
    let body = &bytes[mark..];
    if let Some(text) = as_iso_8859(body, encoding) {
        return Ok(text.into());
    }
    encoding.decode_without_bom_handling_and_without_replacement(body).ok_or_else(|| {
        let mut good = String::with_capacity(3 * body.len() + 16);
        let (result, read) = encoding
            .new_decoder_without_bom_handling()
            .decode_to_string_without_replacement(body, &mut good, true);
        let back =
            if let DecoderResult::Malformed(bad, after) = result { usize::from(bad + after) } else { 0 };
        let place = Place::Line(
            good.split('\n').count(),
            good.rsplit('\n').next().map_or(0, |line| line.chars().count()) + 1,
        );
        let cause = format!(
            "byte {} is not valid {}; save the file as UTF-8, or declare its encoding",
            (mark + read).saturating_sub(back),
            encoding.name()
        );
        Error::at(place, cause)
    })
}

/// Browsers read some parts of ISO 8859 as Windows code pages, and so does the decoder. To XML the bytes 80 to 9F are
/// control characters there, and signatures cover them as that.
fn as_iso_8859(bytes: &[u8], encoding: &'static Encoding) -> Option<String> {
    if !encoding.name().starts_with("windows-") {
        return None;
    }
    let label = declared_label(bytes)?.to_lowercase();
    if !label.starts_with("iso") && !label.starts_with('l') {
        return None;
    }
    let text = encoding.decode_without_bom_handling_and_without_replacement(bytes)?;
    Some(
        text.chars()
            .zip(bytes)
            .map(|(read, byte)| if (0x80..0xA0).contains(byte) { char::from(*byte) } else { read })
            .collect(),
    )
}

fn declared_label(bytes: &[u8]) -> Option<Cow<'_, str>> {
    const NAME: &[u8] = b"encoding";
    let rest = bytes.trim_ascii_start().strip_prefix(b"<?xml")?;
    let rest = &rest[..rest.len().min(200)];
    let declaration = &rest[..memchr::memchr(b'>', rest).unwrap_or(rest.len())];
    let after_name = declaration.windows(NAME.len()).position(|word| word == NAME)? + NAME.len();
    let label = declaration[after_name..].split(|byte| matches!(byte, b'"' | b'\'')).nth(1)?;
    Some(String::from_utf8_lossy(label))
}

fn declared_encoding(bytes: &[u8]) -> Result<&'static Encoding> {
    let Some(label) = declared_label(bytes) else { return Ok(UTF_8) };
    // A declaration that reads as ASCII is not in UTF-16, whatever it says: an editor has converted the file.
    Encoding::for_label_no_replacement(label.as_bytes()).map(Encoding::output_encoding).ok_or_else(|| {
        Error::at(
            Place::Line(1, 1),
            format_args!("the encoding \"{label}\" is unknown; save the file as UTF-8"),
        )
    })
}

pub(crate) fn to_base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

/// Takes wrapped lines and missing padding. The error never quotes the text, which may be a key.
pub(crate) fn from_base64(text: &str) -> std::result::Result<Vec<u8>, String> {
    // Most values are on one line.
    if let Ok(bytes) = STANDARD_PAD_INDIFFERENT.decode(text) {
        return Ok(bytes);
    }
    let packed: Vec<u8> = text.bytes().filter(|byte| !byte.is_ascii_whitespace()).collect();
    STANDARD_PAD_INDIFFERENT.decode(&packed).map_err(|error| match error {
        base64::DecodeError::InvalidByte(at, _) => {
            format!("is not valid base64: character {} of {} is out of place", at + 1, packed.len())
        }
        _ => format!("is not valid base64: it cannot end after {} characters like this", packed.len()),
    })
}

/// The bytes of a hex dump (plain, C-style, `xxd`, `hexdump -C` or `od -tx1`) or of base64.
pub(crate) fn from_dump(text: &str) -> Option<Vec<u8>> {
    from_offset_dump(text)
        .or_else(|| from_hex(text))
        .or_else(|| from_base64(text).ok())
        .filter(|bytes| !bytes.is_empty())
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let words = text.split(|c: char| c.is_whitespace() || matches!(c, ',' | ':' | '-'));
    hex::decode(
        words
            .map(|word| word.strip_prefix("0x").or(word.strip_prefix("0X")).unwrap_or(word))
            .collect::<String>(),
    )
    .ok()
}

/// Each line starts with the count of the bytes before it, and may end with them as characters.
fn from_offset_dump(text: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (label, rest) = line.split_once(' ').unwrap_or((line, ""));
        let offset = label.trim_end_matches(':');
        if !(6..=8).contains(&offset.len())
            || ![16, 8].iter().any(|radix| usize::from_str_radix(offset, *radix) == Ok(bytes.len()))
        {
            return None;
        }
        let end = if label.ends_with(':') { "  " } else { "|" };
        bytes.extend(from_hex(rest.trim_start().split(end).next()?)?);
    }
    Some(bytes)
}
