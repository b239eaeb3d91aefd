//! Bit fields, most significant first.

use std::fmt::Display;

use bitstream_io::{BigEndian, BitRead, BitReader, BitWrite, BitWriter};
use srm_core::{Field, Time};

use crate::error::{Error, Place, Result};

/// The Modified Julian Date of 1970-01-01.
const MJD_EPOCH: i64 = 40_587;

pub(super) struct Reader<'a> {
    bits: BitReader<&'a [u8], BigEndian>,
    /// Bit offsets count from the start of the file, which may hold other objects before this one.
    pub position: u64,
    pub end: u64,
    mark: u64,
    last: &'static str,
    notes: Option<&'a mut Vec<Field>>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8], offset: usize, notes: Option<&'a mut Vec<Field>>) -> Self {
        let position = offset as u64 * 8;
        Self {
            bits: BitReader::new(bytes),
            position,
            end: position + bytes.len() as u64 * 8,
            mark: position,
            last: "start",
            notes,
        }
    }

    pub(super) fn left(&self) -> u64 {
        self.end - self.position
    }

    /// Blames the field that was read last.
    pub(super) fn fault(&self, cause: impl Display) -> Error {
        Error::at(Place::Bit(self.mark), format_args!("{}: {cause}", self.last))
    }

    pub(super) fn begin(&mut self, name: &'static str) {
        self.mark = self.position;
        self.last = name;
    }

    fn advance(&mut self, bits: u64) -> Result<()> {
        if bits > self.left() {
            return Err(self.fault(format_args!("needs {bits} bits, but only {} are left", self.left())));
        }
        self.position += bits;
        Ok(())
    }

    /// Part of the field that was begun.
    pub(super) fn raw(&mut self, bits: u32) -> Result<u64> {
        self.advance(bits.into())?;
        Ok(self.bits.read_var(bits)?)
    }

    pub(super) fn note(&mut self, value: impl Display) {
        if let Some(notes) = &mut self.notes {
            notes.pop_if(|field| field.bit_offset == self.mark && field.name == self.last);
            notes.push(Field::new(self.mark..self.position, self.last, value));
        }
    }

    pub(super) fn number<T: TryFrom<u64>>(&mut self, name: &'static str, bits: u32) -> Result<T> {
        self.begin(name);
        let value = self.raw(bits)?;
        self.note(value);
        T::try_from(value).map_err(|_| self.fault(format_args!("{value} is too large")))
    }

    pub(super) fn flag(&mut self, name: &'static str) -> Result<bool> {
        Ok(self.number::<u8>(name, 1)? == 1)
    }

    pub(super) fn skip(&mut self, name: &'static str, bits: u32) -> Result<()> {
        if bits == 0 { Ok(()) } else { self.number::<u64>(name, bits).map(drop) }
    }

    pub(super) fn align(&mut self) -> Result<()> {
        self.skip("zero_padding_bits", u32::from(self.position.wrapping_neg().to_le_bytes()[0] % 8))
    }

    fn take(&mut self, name: &'static str, length: usize) -> Result<Vec<u8>> {
        self.begin(name);
        self.advance(length as u64 * 8)?;
        Ok(self.bits.read_to_vec(length)?)
    }

    pub(super) fn bytes(&mut self, name: &'static str, length: usize) -> Result<Vec<u8>> {
        self.take(name, length).inspect(|bytes| self.note(hex::encode(bytes)))
    }

    pub(super) fn secret(&mut self, name: &'static str, length: usize) -> Result<Vec<u8>> {
        let bytes = self.take(name, length)?;
        self.notes.iter_mut().for_each(|notes| notes.push(Field::secret(self.mark..self.position, name)));
        Ok(bytes)
    }

    pub(super) fn array<const N: usize>(&mut self, name: &'static str) -> Result<[u8; N]> {
        self.bytes(name, N).map(|bytes| crate::cipher::head(&bytes))
    }

    /// Reads exactly the next `length` bytes.
    pub(super) fn within<T>(&mut self, length: u64, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if length * 8 > self.left() {
            return Err(self.fault(format_args!("is {length}, but only {} bytes are left", self.left() / 8)));
        }
        let blame = (self.mark, self.last);
        let outer = std::mem::replace(&mut self.end, self.position + length * 8);
        let value = read(self)?;
        if self.left() > 0 {
            (self.mark, self.last) = blame;
            return Err(self.fault(format_args!("leaves {} bits over", self.left())));
        }
        self.end = outer;
        Ok(value)
    }

    pub(super) fn list<T>(
        &mut self,
        count: u8,
        mut read: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        (0..count).map(|_| read(self)).collect()
    }

    /// A 16-bit Modified Julian Date and six BCD digits.
    pub(super) fn time(&mut self, name: &'static str) -> Result<Time> {
        self.begin(name);
        let mut seconds = self.raw(16)?.cast_signed() - MJD_EPOCH;
        for limit in [24, 60, 60] {
            let tens = self.raw(4)?.cast_signed();
            let ones = self.raw(4)?.cast_signed();
            if ones > 9 || tens * 10 + ones >= limit {
                return Err(self.fault("is not a time of day in BCD"));
            }
            seconds = seconds * limit + tens * 10 + ones;
        }
        Time::from_unix(seconds).inspect(|time| self.note(time)).ok_or_else(|| self.fault("is not a date"))
    }
}

pub(super) struct Writer(BitWriter<Vec<u8>, BigEndian>);

impl Writer {
    /// Pads with zeros to a whole byte.
    pub(super) fn collect(write: impl FnOnce(&mut Self) -> Result<()>) -> Result<Vec<u8>> {
        let mut writer = Self(BitWriter::new(Vec::new()));
        write(&mut writer)?;
        writer.align()?;
        Ok(writer.0.into_writer())
    }

    pub(super) fn number(&mut self, name: &str, bits: u32, value: impl TryInto<u64>) -> Result<()> {
        match value.try_into() {
            Ok(value) if value.checked_shr(bits).is_none_or(|high| high == 0) => {
                Ok(self.0.write_var(bits, value)?)
            }
            value => Err(Error::malformed(format_args!(
                "{name} is too large: {} does not fit {bits} bits",
                value.unwrap_or(u64::MAX)
            ))),
        }
    }

    pub(super) fn flags(&mut self, flags: &[bool]) -> Result<()> {
        Ok(flags.iter().try_for_each(|flag| self.0.write_bit(*flag))?)
    }

    pub(super) fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.0.write_bytes(bytes)?)
    }

    pub(super) fn align(&mut self) -> Result<()> {
        Ok(self.0.byte_align()?)
    }

    pub(super) fn time(&mut self, name: &str, time: Time) -> Result<()> {
        let day = time.unix().div_euclid(86_400) + MJD_EPOCH;
        let second = time.unix().rem_euclid(86_400);
        self.number(name, 16, day).map_err(|_| {
            Error::malformed(format_args!(
                "{name} is {time}, but a BCRO's dates run from 1858-11-17 to 2038-04-22"
            ))
        })?;
        [second / 3600, second / 60 % 60, second % 60]
            .iter()
            .try_for_each(|part| self.number(name, 8, ((part / 10) << 4) | (part % 10)))
    }
}
