//! Reading the headers of a DCF of either version.

mod reader;
mod version_1;
mod version_2;

use std::io::{BufReader, Read, Seek, SeekFrom};

use self::reader::Reader;
pub(crate) use self::reader::Tally;
use self::version_1::check_alignment;
use self::version_2::refuse_other_brands;
use super::{Container, Dcf, Method};
use crate::error::{Error, Place, Result};

impl Dcf {
    /// Reads the headers and checks that every length agrees with the file's.
    ///
    /// # Errors
    /// Names the byte at fault.
    pub fn read(source: &mut (impl Read + Seek)) -> Result<Self> {
        Self::read_within(source, &mut Tally::default())
    }

    pub(crate) fn read_within(source: &mut (impl Read + Seek), tally: &mut Tally) -> Result<Self> {
        let end = source.seek(SeekFrom::End(0))?;
        source.rewind()?;
        let mut start = Vec::new();
        source.take(600).read_to_end(&mut start)?;
        source.rewind()?;
        if !super::is_dcf(&start) {
            return Err(Error::malformed(
                "it is not a DCF file: it starts with neither an ftyp box nor a version 1 header",
            ));
        }
        let mut reader = Reader {
            source: BufReader::new(source),
            position: 0,
            mark: 0,
            end,
            tally: *tally,
            fields: Vec::new(),
        };
        let mut containers = Vec::new();
        let mut embedded_rights = Vec::new();
        let version = if start[4..].starts_with(b"ftyp") { 2 } else { 1 };
        if version == 1 {
            check_alignment(&start)?;
            containers.push(reader.version_1()?);
        } else {
            let read = reader.version_2(&mut containers, &mut embedded_rights);
            if containers.is_empty() {
                refuse_other_brands(&start)?;
            }
            read?;
        }
        *tally = reader.tally;
        Ok(Self { version, containers, embedded_rights, fields: reader.fields })
    }
}

fn content_name(headers: &[(String, String)]) -> Option<String> {
    let (_, value) = headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("Content-Name"))?;
    Some(value.clone())
}

/// Finds the damage that shows without a key, so that it costs no use.
fn checked(container: Container) -> Result<Container> {
    let stored = container.data.end - container.data.start;
    let body = stored.checked_sub(if container.method == Method::Clear { 0 } else { 16 });
    let body = body
        .filter(|body| container.method != Method::Cbc || body % 16 == 0 && (*body > 0 || !container.padded));
    let fits = |body: u64, plain: u64| match container.method {
        Method::Cbc if container.padded => plain / 16 + 1 == body / 16,
        Method::Cbc => plain.div_ceil(16) == body / 16,
        // Some writers pad clear content too.
        Method::Clear => plain <= body,
        _ => plain == body,
    };
    let cause = match (body, container.plaintext_length) {
        (None, _) => format!("{stored} bytes of data are not an IV and whole blocks"),
        (Some(body), Some(plain)) if !fits(body, plain) => {
            format!("{stored} bytes of data cannot hold a plaintext of {plain} bytes")
        }
        _ => return Ok(container),
    };
    Err(Error::at(Place::Byte(container.data.start), format_args!("{cause}: the file is damaged")))
}
