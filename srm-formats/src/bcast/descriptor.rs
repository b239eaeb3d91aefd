//! The constraints of a BCRO.
//!
//! They are in 5.2.1.1 to 5.2.1.7 of the BCAST rights objects draft of 2005.

use srm_core::Time;

use super::bits::{Reader, Writer};
use crate::error::{Error, Result};

/// One constraint of a BCRO.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Descriptor {
    /// So many uses.
    Count(u32),
    /// So many uses that last long enough.
    TimedCount {
        /// The seconds after which a use counts.
        timer: u32,
        /// The uses that are granted.
        count: u32,
    },
    /// A span of time.
    Datetime {
        /// The first moment that is allowed.
        start: Option<Time>,
        /// The last moment that is allowed.
        end: Option<Time>,
    },
    /// Seconds from reception.
    Interval(u64),
    /// So many seconds of rendering.
    Accumulated(u64),
    /// Up to 15 digits.
    Imsi(String),
    /// The id of a WIM's certificate.
    Wim(Vec<u8>),
    /// The first 64 bits of the SHA-1 of the system's name, and its own parameters.
    System {
        /// The first 64 bits of the SHA-1 of the system's name.
        id: [u8; 8],
        /// Further bytes, whose meaning is the system's.
        proprietary: Vec<u8>,
    },
    /// It withholds whatever it governs.
    Unknown {
        /// Its descriptor tag.
        tag: u8,
        /// Its bytes behind the length.
        body: Vec<u8>,
    },
}

impl Descriptor {
    pub(super) fn read_list(r: &mut Reader) -> Result<Vec<Self>> {
        let count = r.number("number_of_constraints", 4)?;
        let length = r.number("constraint_descriptor_length", 12)?;
        r.within(length, |r| {
            r.list(count, |r| {
                let tag: u8 = r.number("constraint_tag", 8)?;
                r.note(
                    ["count", "timed-count", "datetime", "interval", "accumulated", "individual", "system"]
                        .get(usize::from(tag))
                        .unwrap_or(&"unknown"),
                );
                let length: u8 = r.number("length", 8)?;
                r.within(length.into(), |r| Self::read(r, tag, length.into()))
            })
        })
    }

    fn read(r: &mut Reader, tag: u8, length: usize) -> Result<Self> {
        Ok(match tag {
            0 => Self::Count(rest(r, "count")?),
            1 => Self::TimedCount { timer: r.number("timer", 16)?, count: rest(r, "count")? },
            2 => {
                let start = r.flag("start_flag")?;
                let end = r.flag("end_flag")?;
                r.skip("reserved", 6)?;
                Self::Datetime {
                    start: start.then(|| r.time("start_date")).transpose()?,
                    end: end.then(|| r.time("end_date")).transpose()?,
                }
            }
            3 => Self::Interval(rest(r, "time_interval")?),
            4 => Self::Accumulated(rest(r, "accumulated_time")?),
            5 => match r.skip("reserved", 4).and_then(|()| r.number("id_type", 4))? {
                0 => {
                    let digits = hex::encode(r.bytes("individual_id", 8)?).split_off(1);
                    // A shorter IMSI is filled out with F, as on a SIM.
                    let digits = Some(digits.trim_end_matches('f'))
                        .filter(|digits| digits.bytes().all(|digit| digit.is_ascii_digit()));
                    Self::Imsi(digits.ok_or_else(|| r.fault("is not BCD"))?.into())
                }
                1 => Self::Wim(r.bytes("individual_id", length - 1)?),
                kind => {
                    Self::Unknown { tag, body: [vec![kind], r.bytes("individual_id", length - 1)?].concat() }
                }
            },
            6 => {
                let body = r.bytes("system_id and parameters", length)?;
                // The 2005 syntax repeats the tag and the length.
                let body = body.strip_prefix(&[6, 8]).filter(|rest| rest.len() == 8).unwrap_or(&body);
                let (id, proprietary) =
                    body.split_first_chunk().ok_or_else(|| r.fault("is shorter than 64 bits"))?;
                Self::System { id: *id, proprietary: proprietary.into() }
            }
            _ => Self::Unknown { tag, body: r.bytes("unknown constraint", length)? },
        })
    }

    pub(super) fn write_list(w: &mut Writer, descriptors: &[Self]) -> Result<()> {
        let bytes = Writer::collect(|w| {
            descriptors.iter().try_for_each(|descriptor| {
                let (tag, body) = descriptor.encode()?;
                w.bytes(&[tag])?;
                w.number("a constraint's length", 8, body.len())?;
                w.bytes(&body)
            })
        })?;
        w.number("number_of_constraints", 4, descriptors.len())?;
        w.number("constraint_descriptor_length", 12, bytes.len())?;
        w.bytes(&bytes)
    }

    fn encode(&self) -> Result<(u8, Vec<u8>)> {
        let shortest =
            |value: u64| value.to_be_bytes()[(value.leading_zeros() as usize / 8).min(7)..].to_vec();
        Ok(match self {
            Self::Count(count) => (0, shortest((*count).into())),
            Self::TimedCount { timer, count } => {
                (1, [Writer::collect(|w| w.number("timer", 16, *timer))?, shortest((*count).into())].concat())
            }
            Self::Datetime { start, end } => {
                let write = |w: &mut Writer| {
                    w.flags(&[start.is_some(), end.is_some()]).and_then(|()| w.align())?;
                    start.iter().try_for_each(|time| w.time("start_date", *time))?;
                    end.iter().try_for_each(|time| w.time("end_date", *time))
                };
                (2, Writer::collect(write)?)
            }
            Self::Interval(seconds) => (3, shortest(*seconds)),
            Self::Accumulated(seconds) => (4, shortest(*seconds)),
            Self::Imsi(digits) => {
                let body = hex::decode(format!("000{digits:f<15}"))
                    .ok()
                    .filter(|body| body.len() == 9 && digits.bytes().all(|digit| digit.is_ascii_digit()));
                (
                    5,
                    body.ok_or_else(|| {
                        Error::malformed(format_args!("the IMSI \"{digits}\" is not up to 15 digits"))
                    })?,
                )
            }
            Self::Wim(id) => (5, [&[1], &id[..]].concat()),
            Self::System { id, proprietary } => (6, [id, &proprietary[..]].concat()),
            Self::Unknown { tag, body } => (*tag, body.clone()),
        })
    }
}

/// A number that fills the rest of the descriptor.
fn rest<T: TryFrom<u64>>(r: &mut Reader, name: &'static str) -> Result<T> {
    r.begin(name);
    let bits = u32::try_from(r.left()).ok().filter(|bits| (8..=64).contains(bits));
    r.number(name, bits.ok_or_else(|| r.fault("must have 1 to 8 bytes"))?)
}
