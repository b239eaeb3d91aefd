//! Reads the fields of a header within the limits, and records where each one lies.

use std::fmt::Display;
use std::io::{BufReader, Read, Seek, SeekFrom};

use srm_core::Field;

use crate::MAX_DOCUMENT;
use crate::error::{Error, Place, Result};

const MAX_TEXTUAL_HEADERS: usize = 65_536;
/// For all headers and embedded rights together.
const MAX_METADATA: u64 = MAX_DOCUMENT as u64;

/// What the DCFs of one file have had so far. The limits are for all of them together.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(super) boxes: usize,
    textual_headers: usize,
    pub(super) metadata: u64,
}

pub(super) struct Reader<R> {
    pub source: BufReader<R>,
    pub position: u64,
    /// Where the last field began.
    pub mark: u64,
    /// Of the innermost box.
    pub end: u64,
    pub tally: Tally,
    pub fields: Vec<Field>,
}

impl<R: Read + Seek> Reader<R> {
    pub(super) fn fault(&self, cause: impl Display) -> Error {
        Error::at(Place::Byte(self.mark), cause)
    }

    pub(super) fn note(&mut self, name: &str, value: impl Display) {
        self.fields.push(Field::new(
            self.mark.saturating_mul(8)..self.position.saturating_mul(8),
            name,
            value,
        ));
    }

    pub(super) fn require(&mut self, name: &str, length: u64) -> Result<()> {
        self.mark = self.position;
        let left = self.end - self.position;
        if length > left {
            Err(self.fault(format_args!(
                "{name} needs {length} bytes, but only {left} are left: the file is truncated or damaged"
            )))
        } else {
            Ok(())
        }
    }

    pub(super) fn bytes(&mut self, name: &str, length: u64) -> Result<Vec<u8>> {
        self.require(name, length)?;
        self.tally.metadata = self.tally.metadata.saturating_add(length);
        if self.tally.metadata > MAX_METADATA {
            return Err(self.fault(format_args!(
                "{name} takes the headers past the limit of {} MiB",
                MAX_METADATA >> 20
            )));
        }
        let mut bytes = vec![0; usize::try_from(length).unwrap_or_default()];
        self.source.read_exact(&mut bytes)?;
        self.position += length;
        Ok(bytes)
    }

    pub(super) fn number(&mut self, name: &str, width: u64) -> Result<u64> {
        let value = self.bytes(name, width)?.iter().fold(0, |value, byte| value << 8 | u64::from(*byte));
        self.note(name, value);
        Ok(value)
    }

    pub(super) fn text(&mut self, name: &str, length: u64) -> Result<String> {
        let text = String::from_utf8_lossy(&self.bytes(name, length)?).into_owned();
        self.note(name, &text);
        Ok(text)
    }

    pub(super) fn skip_to(&mut self, position: u64) -> Result<()> {
        if position != self.position {
            self.position = self.source.seek(SeekFrom::Start(position))?;
        }
        Ok(())
    }

    pub(super) fn headers<'a>(
        &mut self,
        lines: impl Iterator<Item = &'a str>,
    ) -> Result<Vec<(String, String)>> {
        let pairs = lines.filter_map(|line| line.split_once(':'));
        let headers: Vec<_> = pairs.map(|(name, value)| (name.trim().into(), value.trim().into())).collect();
        self.tally.textual_headers += headers.len();
        if self.tally.textual_headers > MAX_TEXTUAL_HEADERS {
            return Err(self
                .fault(format_args!("the file passes the limit of {MAX_TEXTUAL_HEADERS} textual headers")));
        }
        Ok(headers)
    }
}
