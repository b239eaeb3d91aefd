//! Why a document was refused.

use std::fmt::{self, Display};

use srm_core::{DecodeError, Printable, TooLarge};

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// What a caller can do about an [`Error`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The input breaks its format or a stated limit.
    Malformed,
    /// A MAC, a signature, a certificate or a key does not check out.
    Unverified,
    /// A key is needed that was not given.
    NeedsKey,
    /// The object is sound, but for another device or of a version to be ignored.
    NotAddressed,
    /// The reader or writer that was passed in failed.
    Io,
}

/// What the caller could have given for a document to be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Need {
    /// The key that REL's content keys are wrapped under.
    Rek,
    /// A broadcast keyset, or the two keys that it would give.
    Keyset,
    /// The key that a BCRO's keys are encrypted under.
    BcroKey,
    /// The key of a BCRO's MAC.
    Bak,
    /// The certificate of a BCRO's issuer.
    IssuerCertificate,
    /// Which code table a trigger in WBXML has.
    Table,
    /// The key of the domain that the rights are for.
    Domain,
}

/// Why a document was refused, and where. Its text is safe to print.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{place}{}", Printable(.cause))]
pub struct Error {
    kind: ErrorKind,
    place: Place,
    cause: String,
    need: Option<Need>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    Whole,
    Line(usize, usize),
    Byte(u64),
    Bit(u64),
}

impl Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Whole => Ok(()),
            Self::Line(line, column) => write!(f, "line {line}, column {column}: "),
            Self::Byte(offset) => write!(f, "byte {offset}: "),
            Self::Bit(bit) if bit % 8 == 0 => write!(f, "byte {}: ", bit / 8),
            Self::Bit(bit) => write!(f, "byte {}, bit {}: ", bit / 8, bit % 8),
        }
    }
}

impl Error {
    /// Its kind.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn at(place: Place, cause: impl Display) -> Self {
        let mut cause = cause.to_string();
        // A cause may quote the input, which may be megabytes long.
        if cause.len() > 600 {
            cause.replace_range(
                cause.floor_char_boundary(300)..cause.floor_char_boundary(cause.len() - 200),
                " ... ",
            );
        }
        Self { kind: ErrorKind::Malformed, place, cause, need: None }
    }

    /// What would let the document be read, if the fault is not its own.
    pub fn need(&self) -> Option<Need> {
        self.need
    }

    pub(crate) fn for_want_of(self, need: Need) -> Self {
        let kind = if matches!(need, Need::Table | Need::Domain) { self.kind } else { ErrorKind::NeedsKey };
        Self { kind, need: Some(need), ..self }
    }

    pub(crate) fn malformed(cause: impl Display) -> Self {
        Self::at(Place::Whole, cause)
    }

    pub(crate) fn of(kind: ErrorKind, cause: impl Display) -> Self {
        Self::malformed(cause).because(kind)
    }

    pub(crate) fn because(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    /// Gives a place to an error that has none.
    pub(crate) fn or_at(self, place: Place) -> Self {
        if self.place == Place::Whole { Self { place, ..self } } else { self }
    }

    /// For an error in text that was made from the input, whose lines the user cannot look up.
    pub(crate) fn without_line(self) -> Self {
        if matches!(self.place, Place::Line(..)) { Self { place: Place::Whole, ..self } } else { self }
    }
}

impl From<TooLarge> for Error {
    fn from(error: TooLarge) -> Self {
        Self::malformed(error)
    }
}

impl From<DecodeError> for Error {
    fn from(error: DecodeError) -> Self {
        Self::at(Place::Byte(error.offset as u64), format_args!("{}: {}", error.field, error.cause))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::of(ErrorKind::Io, error)
    }
}
