//! The common commands and status words of ISO 7816-4 and -8, for cards that are not ours.

use crate::StatusWord;

/// The name of an interindustry instruction.
pub fn instruction_name(ins: u8) -> Option<&'static str> {
    Some(match ins {
        0x04 => "DEACTIVATE FILE",
        0x0C => "ERASE RECORD",
        0x0E | 0x0F => "ERASE BINARY",
        0x20 | 0x21 => "VERIFY",
        0x22 => "MANAGE SECURITY ENVIRONMENT",
        0x24 => "CHANGE REFERENCE DATA",
        0x26 => "DISABLE VERIFICATION REQUIREMENT",
        0x28 => "ENABLE VERIFICATION REQUIREMENT",
        0x2A => "PERFORM SECURITY OPERATION",
        0x2C => "RESET RETRY COUNTER",
        0x44 => "ACTIVATE FILE",
        0x46 | 0x47 => "GENERATE ASYMMETRIC KEY PAIR",
        0x70 => "MANAGE CHANNEL",
        0x82 => "EXTERNAL AUTHENTICATE",
        0x84 => "GET CHALLENGE",
        0x86 | 0x87 => "GENERAL AUTHENTICATE",
        0x88 => "INTERNAL AUTHENTICATE",
        0xA0 | 0xA1 => "SEARCH BINARY",
        0xA2 => "SEARCH RECORD",
        0xA4 => "SELECT",
        0xB0 | 0xB1 => "READ BINARY",
        0xB2 | 0xB3 => "READ RECORD",
        0xC0 => "GET RESPONSE",
        0xC2 | 0xC3 => "ENVELOPE",
        0xCA | 0xCB => "GET DATA",
        0xD0 | 0xD1 => "WRITE BINARY",
        0xD2 => "WRITE RECORD",
        0xD6 | 0xD7 => "UPDATE BINARY",
        0xDA | 0xDB => "PUT DATA",
        0xDC | 0xDD => "UPDATE RECORD",
        0xE0 => "CREATE FILE",
        0xE2 => "APPEND RECORD",
        0xE4 => "DELETE FILE",
        _ => return None,
    })
}

/// Whether the instruction's data is a PIN, a password or a resetting code.
pub fn carries_secret(ins: u8) -> bool {
    matches!(ins, 0x20 | 0x21 | 0x24 | 0x26 | 0x28 | 0x2C)
}

/// What a status word means on any card.
pub fn status_meaning(status: StatusWord) -> &'static str {
    match status.0 {
        0x9000 => "done",
        0x6100..=0x61FF | 0x6C00..=0x6CFF => status.meaning(),
        0x6281 => "part of the data may be corrupted",
        0x6282 => "the file or record ended before Le bytes",
        0x6283 => "the selected file is deactivated",
        0x6200..=0x62FF => "warning; memory is unchanged",
        0x63C0..=0x63CF => "verification failed; the last digit is the tries left",
        0x6300..=0x63FF => "warning; memory has changed",
        0x6400..=0x64FF => "execution error; memory is unchanged",
        0x6500..=0x65FF => "execution error; memory has changed",
        0x6700 => "wrong length",
        0x6881 => "logical channels are not supported",
        0x6882 => "secure messaging is not supported",
        0x6883 => "the last command of the chain was expected",
        0x6884 => "chaining is not supported",
        0x6981 => "the command does not fit the file's structure",
        0x6982 => "the security status is not satisfied",
        0x6983 => "the authentication method is blocked",
        0x6984 => "the reference data is not usable",
        0x6985 => "the conditions of use are not satisfied",
        0x6986 => "no file is selected",
        0x6987 | 0x6988 => "secure messaging objects are missing or wrong",
        0x6A80 => "wrong command data",
        0x6A81 => "the function is not supported",
        0x6A82 => "no such file or application",
        0x6A83 => "no such record",
        0x6A84 => "not enough space",
        0x6A86 | 0x6B00 => "wrong P1 or P2",
        0x6A88 => "no such data",
        0x6A89 => "the file exists",
        0x6D00 => "unknown instruction",
        0x6E00 => "unknown class",
        0x6F00 => "failed, with no reason given",
        _ => "a status of the card's own",
    }
}
