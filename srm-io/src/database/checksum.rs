//! The SQL function `checksum(…)`, which every stored row is written and read with.
//!
//! It is part of the stored formats: a CRC-32 over each argument's type, length and bytes.

use rusqlite::Connection;
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::types::ValueRef;

const ANY_NUMBER_OF_ARGUMENTS: i32 = -1;

pub(super) fn register(db: &Connection) -> rusqlite::Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    db.create_scalar_function("checksum", ANY_NUMBER_OF_ARGUMENTS, flags, |call| Ok(checksum(call)))
}

fn checksum(call: &Context) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    let mut add = |kind: u8, bytes: &[u8]| {
        crc.update(&[kind]);
        crc.update(&(bytes.len() as u64).to_be_bytes());
        crc.update(bytes);
    };
    for index in 0..call.len() {
        match call.get_raw(index) {
            ValueRef::Null => add(0, &[]),
            ValueRef::Integer(number) => add(1, &number.to_be_bytes()),
            ValueRef::Real(number) => add(2, &number.to_be_bytes()),
            ValueRef::Text(text) => add(3, text),
            ValueRef::Blob(bytes) => add(4, bytes),
        }
    }
    crc.finalize()
}
