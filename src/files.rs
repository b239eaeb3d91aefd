//! Reading inputs within their limits, and writing outputs whole or not at all. `-` is the standard stream.

use std::fs::File;
use std::io::{self, BufRead, Read, Seek, Write};
use std::path::Path;

use srm_formats::dcf::{self, Container, Content, Dcf, Packer};
use srm_formats::wrapper::Parcel;
use srm_formats::{Format, MAX_DOCUMENT};
use srm_io::file::{Pending, write_private};

use crate::failure::{InFile, Outcome, usage};
use crate::{output, overwriting};

pub(crate) fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}

fn open(path: &Path) -> Outcome<Box<dyn Read>> {
    overwriting::note_input(path);
    Ok(if is_standard(path) { Box::new(io::stdin()) } else { Box::new(File::open(path).in_file(path)?) })
}

/// Reads one byte past the limit at most; the format's reader then refuses it.
fn read_limited(source: impl Read, path: &Path) -> Outcome<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_DOCUMENT as u64 + 1).read_to_end(&mut bytes).in_file(path).map(|_| bytes)
}

pub(crate) fn read(path: &Path) -> Outcome<Vec<u8>> {
    read_limited(open(path)?, path)
}

/// A file that should be UTF-8 or binary. If an editor has saved it with a byte-order mark, that is undone.
pub(crate) fn open_unmarked(path: &Path) -> Outcome<Box<dyn BufRead>> {
    let mut source = io::BufReader::new(open(path)?);
    let mut bytes = Vec::new();
    if !matches!(
        source.fill_buf().in_file(path)?,
        [0xEF, 0xBB, 0xBF, ..] | [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..]
    ) {
        return Ok(Box::new(source));
    }
    source.read_to_end(&mut bytes).in_file(path)?;
    Ok(Box::new(io::Cursor::new(srm_formats::decode_text(&bytes).in_file(path)?.into_owned())))
}

pub(crate) fn read_unmarked(path: &Path) -> Outcome<Vec<u8>> {
    read_limited(open_unmarked(path)?, path)
}

pub(crate) fn write(path: &Path, bytes: &[u8]) -> Outcome {
    overwriting::check_output(path)?;
    if is_standard(path) {
        output::raw(bytes);
        return Ok(());
    }
    write_private(path, bytes).in_file(path)
}

pub(crate) trait Source: Read + Seek {}

impl<T: Read + Seek> Source for T {}

/// The file, if it is a DCF: one of any size is streamed, not read.
pub(crate) fn open_if_dcf(path: &Path) -> Option<File> {
    overwriting::note_input(path);
    let file = File::open(Some(path).filter(|path| path.is_file())?).ok()?;
    let mut start = Vec::new();
    (&file).take(600).read_to_end(&mut start).ok().filter(|_| dcf::is_dcf(&start)).map(|_| file)
}

fn content_in(bytes: Vec<u8>) -> Result<(Dcf, io::Cursor<Vec<u8>>), srm_formats::Error> {
    let mut source = io::Cursor::new(match Format::recognise(&bytes) {
        Ok((Format::Mime, message)) => return Parcel::read(&message)?.into_content(),
        Ok((_, undumped)) => undumped.into_owned(),
        Err(error) => return Err(error),
    });
    Ok((Dcf::read(&mut source)?, source))
}

/// A DCF, a dump of one or a DRM message, with the container of this number (from 1).
pub(crate) fn open_dcf(path: &Path, number: Option<usize>) -> Outcome<(Dcf, Container, Box<dyn Source>)> {
    let (dcf, source): (_, Box<dyn Source>) = match open_if_dcf(path) {
        Some(mut file) => (Dcf::read(&mut file).in_file(path)?, Box::new(file)),
        None => {
            let (dcf, source) = content_in(read(path)?).in_file(path)?;
            (dcf, Box::new(source))
        }
    };
    let count = dcf.containers.len();
    if number.is_none() && count > 1 {
        warn!("the file has {count} containers and this is the first; --container chooses another");
    }
    let container = number.unwrap_or(1).checked_sub(1).and_then(|index| dcf.containers.get(index)).cloned();
    Ok((
        dcf,
        container
            .ok_or_else(|| usage(format_args!("--container must be from 1 to {count}")).in_file(path))?,
        source,
    ))
}

/// A large output. Its space is claimed first, so that a full disk shows before anything is paid.
pub(crate) struct Output<'a> {
    path: &'a Path,
    pending: Pending,
}

impl<'a> Output<'a> {
    pub(crate) fn create(path: &'a Path, length: u64) -> Outcome<Self> {
        if is_standard(path) && output::is_json() {
            return Err(usage("--json needs standard output for itself; give -o a file"));
        }
        overwriting::check_output(path)?;
        let pending =
            if is_standard(path) { Pending::standard_output() } else { Pending::new(path) }.in_file(path)?;
        pending.reserve(length).in_file(path).map(|()| Self { path, pending })
    }

    pub(crate) fn decrypt(mut self, mut content: Content<impl Read + Seek>, input: &Path) -> Outcome<u64> {
        let bar = output::progress(content.length(), "{bytes} of {total_bytes}");
        while let chunk = content.fill_buf().in_file(input)?
            && !chunk.is_empty()
        {
            let length = chunk.len();
            self.pending.write_all(chunk).in_file(self.path)?;
            content.consume(length);
            bar.inc(length as u64);
        }
        self.pending.publish().in_file(self.path).map(|()| content.length())
    }

    pub(crate) fn pack(mut self, packer: &Packer, (input, length): (File, u64)) -> Outcome {
        let bar = output::progress(length, "{bytes} of {total_bytes}");
        packer
            .write(bar.wrap_read(input), length, &mut self.pending, &mut srm_core::Random::system())
            .in_file(self.path)?;
        self.pending.publish().in_file(self.path)
    }
}

/// Plain content and its length, which a DCF states up front.
pub(crate) fn open_plain(path: &Path) -> Outcome<(File, u64)> {
    let file = File::open(path).in_file(path)?;
    let metadata = file.metadata().in_file(path)?;
    if metadata.is_file() {
        Ok((file, metadata.len()))
    } else {
        Err(usage("the content must be a regular file").in_file(path))
    }
}
