//! Replaces content keys with zeros. Data that may hold a key and does not parse is zeroed whole.

use srm_core::Field;
use srm_core::apdu::{Apdu, INS_GET_RESPONSE};
use srm_core::message::{Instruction, Request};
use srm_core::reply::Reply;

use super::Record;

pub(super) fn mask(record: &mut Record) {
    let secure = record.is_secure();
    if let Some(clear) = &mut record.clear {
        let Some((header, data)) = clear.command.split_first_chunk_mut::<4>() else { return };
        mask_command(header[1], header[2], vec![data]);
        mask_response(header[1], vec![response_data(&mut clear.response)]);
    } else if let Some(&[_, ins, p1, ..]) =
        record.exchanges.first().filter(|_| !secure).map(|first| &first.command[..])
    {
        mask_command(
            ins,
            p1,
            record.exchanges.iter_mut().map(|exchange| command_data(&mut exchange.command)).collect(),
        );
        mask_response(
            ins,
            record.exchanges.iter_mut().map(|exchange| response_data(&mut exchange.response)).collect(),
        );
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

fn mask_command(ins: u8, p1: u8, pieces: Vec<&mut [u8]>) {
    if let Some(instruction @ (Instruction::Install | Instruction::MoveIn | Instruction::Update)) =
        Instruction::from_byte(ins)
    {
        zero(pieces, |data| secrets(Request::annotate(instruction, p1, data)));
    }
}

fn mask_response(ins: u8, pieces: Vec<&mut [u8]>) {
    match Instruction::from_byte(ins) {
        Some(instruction @ (Instruction::Lock | Instruction::Consume | Instruction::MoveOut)) => {
            zero(pieces, |data| secrets(Reply::annotate(instruction, data)))
        }
        // Cut off from its command, it could be the rest of anything.
        None if ins == INS_GET_RESPONSE => zero(pieces, |_| None),
        _ => {}
    }
}

fn secrets<T, E>((fields, result): (Vec<Field>, Result<T, E>)) -> Option<Vec<Field>> {
    result.ok().map(|_| fields.into_iter().filter(|field| field.secret).collect())
}

fn zero(pieces: Vec<&mut [u8]>, find: impl FnOnce(&[u8]) -> Option<Vec<Field>>) {
    let secrets = find(&pieces.concat());
    let mut ahead = secrets.iter().flatten().peekable();
    for (bit, byte) in (0_u64..).step_by(8).zip(pieces.into_iter().flatten()) {
        while ahead.next_if(|field| field.bit_offset + field.bit_length <= bit).is_some() {}
        if secrets.is_none() || ahead.peek().is_some_and(|field| field.bit_offset <= bit) {
            *byte = 0;
        }
    }
}
