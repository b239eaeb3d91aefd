//! Replaces secrets with zeros: content keys, and the PINs of ISO 7816-4.
//!
//! On vsrm's application, data that may hold a key and does not parse is zeroed whole. On another it stays.

use srm_core::apdu::{Apdu, Class, INS_GET_RESPONSE};
use srm_core::message::{Instruction, Request};
use srm_core::reply::Reply;
use srm_core::{Field, iso};

use super::Record;

/// What to zero in some data.
enum Secrets {
    Fields(Vec<Field>),
    All,
}

pub(super) fn mask(record: &mut Record) {
    let is_foreign = record.foreign;
    let is_secure = record.is_secure();
    if let Some(clear) = &mut record.clear {
        let Some((header, data)) = clear.command.split_first_chunk_mut::<4>() else { return };
        zero(vec![data], |data| in_command(*header, data, false));
        zero(vec![response_data(&mut clear.response)], |data| in_response(header[1], data, false));
        return;
    }
    if is_secure {
        return;
    }
    let Some(&header) = record.exchanges.first().and_then(|first| first.command.first_chunk::<4>()) else {
        return;
    };
    let commands = record.exchanges.iter_mut().map(|exchange| command_data(&mut exchange.command));
    zero(commands.collect(), |data| in_command(header, data, is_foreign));
    let responses = record.exchanges.iter_mut().map(|exchange| response_data(&mut exchange.response));
    zero(responses.collect(), |data| in_response(header[1], data, is_foreign));
}

pub(super) fn has_secret_command(record: &Record) -> bool {
    // A command that does not parse is masked whole.
    let Some((command, _)) = record.message() else { return true };
    match in_command(command.header, &command.data, record.foreign && record.clear.is_none()) {
        Secrets::Fields(fields) => !fields.is_empty(),
        Secrets::All => record.exchanges.iter().any(|exchange| exchange.command.len() > 5),
    }
}

fn command_data(apdu: &mut [u8]) -> &mut [u8] {
    let (start, length) = match Apdu::parse(apdu) {
        Some(parsed) => (if parsed.extended { 7 } else { 5 }, parsed.data.len()),
        None => (5, apdu.len().saturating_sub(5)),
    };
    apdu.get_mut(start..start + length).unwrap_or_default()
}

fn response_data(response: &mut [u8]) -> &mut [u8] {
    // A response that was cut short may end in key bytes instead of a status word.
    let status = if matches!(response, [.., 0x90, 0x00] | [.., 0x61, _] | [_, _]) { 2 } else { 0 };
    let length = response.len() - status;
    &mut response[..length]
}

fn in_command([cla, ins, p1, _]: [u8; 4], data: &[u8], is_foreign: bool) -> Secrets {
    if (is_foreign || Class(cla).is_interindustry()) && iso::carries_secret(ins) {
        return Secrets::All;
    }
    match Instruction::from_byte(ins) {
        Some(instruction) if instruction.has_keys_in_command() => {
            keys(Request::annotate(instruction, p1, data), is_foreign)
        }
        _ => Secrets::Fields(Vec::new()),
    }
}

fn in_response(ins: u8, data: &[u8], is_foreign: bool) -> Secrets {
    // These have no response data, unless a card echoes.
    if is_foreign && iso::carries_secret(ins) {
        return Secrets::All;
    }
    match Instruction::from_byte(ins) {
        Some(instruction) if instruction.has_keys_in_reply() => {
            keys(Reply::annotate(instruction, data), is_foreign)
        }
        // Cut off from its command, it could be the rest of anything.
        None if ins == INS_GET_RESPONSE && !is_foreign => Secrets::All,
        _ => Secrets::Fields(Vec::new()),
    }
}

/// What parses whole as ours is ours, even if another program selected the application.
fn keys<T, E>((mut fields, result): (Vec<Field>, Result<T, E>), is_foreign: bool) -> Secrets {
    fields.retain(|field| field.secret && result.is_ok());
    if result.is_ok() || is_foreign { Secrets::Fields(fields) } else { Secrets::All }
}

fn zero(pieces: Vec<&mut [u8]>, find: impl FnOnce(&[u8]) -> Secrets) {
    let secrets = find(&pieces.concat());
    let bytes = pieces.into_iter().flatten();
    let Secrets::Fields(fields) = secrets else { return bytes.for_each(|byte| *byte = 0) };
    let mut ahead = fields.iter().peekable();
    for (bit, byte) in (0_u64..).step_by(8).zip(bytes) {
        while ahead.next_if(|field| field.bit_offset + field.bit_length <= bit).is_some() {}
        if ahead.peek().is_some_and(|field| field.bit_offset <= bit) {
            *byte = 0;
        }
    }
}
