//! Which members of a group are addressed.

use std::ops::Range;

use super::bits::{Reader, Writer};
use super::tables::{BLOCK_LENGTH, NOLE};
use crate::error::{Error, Result};

/// Which devices of a group are addressed. It is held as runs, so a compressed mask stays small in memory.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Mask {
    /// Each run's bit and the position where it ends. Neighbours differ.
    runs: Vec<(bool, u32)>,
}

impl Mask {
    /// The largest group.
    pub const MAX_DEVICES: u32 = 1 << 24;

    /// Addresses every device of a group of `size` but those in `excluded`.
    ///
    /// # Errors
    /// If the group is too large, or a position lies outside it.
    pub fn excluding(size: u32, excluded: impl IntoIterator<Item = Range<u32>>) -> Result<Self> {
        let mut ranges: Vec<_> = excluded.into_iter().filter(|range| !range.is_empty()).collect();
        ranges.sort_by_key(|range| range.start);
        let mut mask = Self::default();
        for range in ranges {
            if range.end > size {
                return Err(Error::malformed(format_args!(
                    "position {} is outside a group of {size}; positions count from 0",
                    range.end - 1
                )));
            }
            mask.push(true, range.start.saturating_sub(mask.size()))?;
            mask.push(false, range.end.saturating_sub(mask.size()))?;
        }
        mask.push(true, size - mask.size()).map(|()| mask)
    }

    /// The number of devices that it speaks of.
    pub fn size(&self) -> u32 {
        self.runs.last().map_or(0, |run| run.1)
    }

    /// A device past the mask's end is not addressed.
    pub fn contains(&self, position: u32) -> bool {
        self.runs.get(self.runs.partition_point(|run| run.1 <= position)).is_some_and(|run| run.0)
    }

    /// The flexible coding, padded to a whole byte.
    ///
    /// # Errors
    /// Never for a mask within [`Mask::MAX_DEVICES`].
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        Writer::collect(|w| self.write(w))
    }

    /// Reads a coded mask.
    ///
    /// # Errors
    /// Names the bit at fault.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::read(&mut Reader::new(bytes, 0, None))
    }

    pub(super) fn runs(&self) -> impl Iterator<Item = (bool, Range<u32>)> {
        let starts = [0].into_iter().chain(self.runs.iter().map(|run| run.1));
        self.runs.iter().zip(starts).map(|(run, start)| (run.0, start..run.1))
    }

    /// The devices left out of a group of `size`.
    pub(super) fn excluded(&self, size: u32) -> impl Iterator<Item = Range<u32>> {
        self.runs()
            .filter(|run| !run.0)
            .map(|run| run.1)
            .chain(std::iter::once(self.size()..size))
            .filter(|range| !range.is_empty())
    }

    pub(super) fn push(&mut self, bit: bool, length: u32) -> Result<()> {
        let end = self.size().checked_add(length).filter(|end| *end <= Self::MAX_DEVICES);
        let end = end.ok_or_else(|| {
            Error::malformed(format_args!(
                "the mask is longer than the limit of {} devices",
                Self::MAX_DEVICES
            ))
        })?;
        match self.runs.last_mut() {
            Some(last) if last.0 == bit => last.1 = end,
            _ if length > 0 => self.runs.push((bit, end)),
            _ => {}
        }
        Ok(())
    }

    pub(super) fn read_bits(&mut self, r: &mut Reader, name: &'static str, count: u32) -> Result<()> {
        r.begin(name);
        let mut ones = 0;
        for _ in 0..count {
            let bit = r.raw(1)?;
            ones += bit;
            self.push(bit == 1, 1)?;
        }
        r.note(format_args!("{ones} of {count} addressed"));
        Ok(())
    }

    pub(super) fn read(r: &mut Reader) -> Result<Self> {
        let mut mask = Self::default();
        loop {
            let coding: u8 = r.number("subblock_coding_type", 2)?;
            r.note(["end", "bitmap", "blocks", "outliers"][usize::from(coding)]);
            match coding {
                0 => return Ok(mask),
                1 => {
                    let count = BLOCK_LENGTH.read::<u32>(r, "block_length")? + 1;
                    mask.read_bits(r, "bit_map", count)?;
                }
                2 => {
                    let first = r.flag("firstbit")?;
                    for index in 0..=NOLE.read::<u32>(r, "nole")? {
                        mask.push(
                            first == (index % 2 == 0),
                            BLOCK_LENGTH.read::<u32>(r, "block_length")? + 1,
                        )?;
                    }
                }
                _ => {
                    let usual = r.flag("range_flag")?;
                    for index in 0..NOLE.read::<u32>(r, "nole")? + 2 {
                        mask.push(!usual, index.min(1))?;
                        mask.push(usual, BLOCK_LENGTH.read(r, "block_length")?)?;
                    }
                }
            }
        }
    }
}
