//! The efficient coding tables: an indicator picks a range, and the value follows as its offset in that
//! range.

use super::bits::{Reader, Writer};
use crate::error::{Error, Result};

/// Each row is an indicator, its length, and the length of the offset. The ranges follow each other from
/// zero.
pub(super) struct Table(&'static [(u64, u32, u32)]);

pub(super) const GROUP_ADDRESS: Table =
    Table(&[(0, 1, 6), (0b10, 2, 11), (0b110, 3, 16), (0b1110, 4, 20), (0b1111, 4, 32)]);
pub(super) const POSITION: Table =
    Table(&[(0, 1, 9), (0b10, 2, 13), (0b110, 3, 18), (0b1110, 4, 22), (0b1111, 4, 27)]);
pub(super) const NODE: Table =
    Table(&[(0, 1, 10), (0b10, 2, 14), (0b110, 3, 18), (0b1110, 4, 22), (0b1111, 4, 27)]);
pub(super) const NOLE: Table = Table(&[(0, 2, 4), (1, 2, 8), (2, 2, 16), (3, 2, 20)]);
pub(super) const BLOCK_LENGTH: Table = Table(&[
    (0, 1, 1),
    (0b10, 2, 1),
    (0b110, 3, 1),
    (0b1110, 4, 2),
    (0b11110, 5, 3),
    (0b111110, 6, 4),
    (0b1111110, 7, 7),
    (0b1111111, 7, 22),
]);

impl Table {
    /// The row that holds `value`, and its offset there.
    fn locate(&self, mut value: u64) -> Option<((u64, u32, u32), u64)> {
        for &row in self.0 {
            match value.checked_sub(1 << row.2) {
                Some(rest) => value = rest,
                None => return Some((row, value)),
            }
        }
        None
    }

    /// In bits; `None` past the table's end.
    pub(super) fn cost(&self, value: u64) -> Option<u32> {
        self.locate(value).map(|((_, length, bits), _)| length + bits)
    }

    pub(super) fn write(&self, w: &mut Writer, name: &str, value: u64) -> Result<()> {
        let ((indicator, length, bits), offset) = self.locate(value).ok_or_else(|| {
            Error::malformed(format_args!("{name} is too large: {value} is past its coding table"))
        })?;
        w.number(name, length, indicator)?;
        w.number(name, bits, offset)
    }

    pub(super) fn read<T: TryFrom<u64>>(&self, r: &mut Reader, name: &'static str) -> Result<T> {
        r.begin(name);
        let mut seen = 0;
        let mut seen_length = 0;
        let mut base = 0;
        for &(indicator, length, bits) in self.0 {
            if length > seen_length {
                seen = seen << (length - seen_length) | r.raw(length - seen_length)?;
                seen_length = length;
            }
            if seen == indicator {
                base += r.raw(bits)?;
                break;
            }
            base += 1 << bits;
        }
        r.note(base);
        T::try_from(base).map_err(|_| r.fault("is too large"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn coded(table: &Table, value: u64) -> String {
        let bytes = Writer::collect(|w| table.write(w, "value", value)).unwrap();
        assert_eq!(table.read::<u64>(&mut Reader::new(&bytes, 0, None), "value").unwrap(), value);
        bytes.iter().map(|byte| format!("{byte:08b}")).collect::<String>()
            [..table.cost(value).unwrap() as usize]
            .into()
    }

    #[test]
    fn the_worked_examples_code_as_printed() {
        for (table, value, bits) in [
            (&GROUP_ADDRESS, 1200, "10 10001110000"),
            (&POSITION, 2000, "10 0010111010000"),
            (&NODE, 2000, "10 00001111010000"),
            (&NOLE, 18, "01 00000010"),
            (&BLOCK_LENGTH, 16, "11110 110"),
            (&BLOCK_LENGTH, 15, "11110 101"),
        ] {
            assert_eq!(coded(table, value), bits.replace(' ', ""));
        }
    }

    #[test]
    fn each_range_ends_where_the_text_says() {
        let tops: [(&Table, &[u64]); 5] = [
            (&GROUP_ADDRESS, &[63, 2111, 67_647, 1_116_223, 4_296_083_519]),
            (&POSITION, &[511, 8703, 270_847, 4_465_151, 138_682_879]),
            (&NODE, &[1023, 17_407, 279_551, 4_473_855, 138_691_583]),
            (&NOLE, &[15, 271, 65_807, 1_114_383]),
            (&BLOCK_LENGTH, &[1, 3, 5, 9, 17, 33, 161, 4_194_465]),
        ];
        for (table, tops) in tops {
            for (top, row) in tops.iter().zip(table.0) {
                assert!(coded(table, *top).ends_with(&"1".repeat(row.2 as usize)));
                assert_ne!(table.cost(top + 1), table.cost(*top));
            }
            assert_eq!(table.cost(tops[tops.len() - 1] + 1), None);
        }
    }
}
