//! Commands to an application that is not ours, as far as ISO 7816-4 explains them.

use srm_core::apdu::{Command, Response};
use srm_core::{StatusWord, iso};

use super::Decoded;
use crate::spaced_hex;

pub(super) fn decode(command: &Command, response: Option<&Response>, show_secrets: bool) -> Decoded {
    let [cla, ins, p1, p2] = command.header;
    let name = match iso::instruction_name(ins) {
        Some(name) if command.class().is_interindustry() => name.into(),
        // Cards mostly keep ISO's meanings in their own classes, but need not.
        Some(name) => format!("CLA {cla:02X} INS {ins:02X} (like {name})"),
        None => format!("CLA {cla:02X} INS {ins:02X}"),
    };
    let mut request = if command.class().is_interindustry() { parameters(command) } else { Vec::new() };
    request.insert(0, ("P1 P2".into(), spaced_hex(&[p1, p2])));
    if !command.data.is_empty() {
        let is_hidden = iso::carries_secret(ins) && !show_secrets;
        let data = if is_hidden {
            format!("({} bytes hidden)", command.data.len())
        } else {
            hex::encode(&command.data)
        };
        request.push(("data".into(), data));
    }
    let data = response.map(|response| &response.data).filter(|data| !data.is_empty());
    Decoded {
        command: name,
        request,
        status: response.map(|response| spaced_hex(&response.status.to_bytes())),
        meaning: response
            .map_or("no status word came", |response| iso::status_meaning(response.status))
            .into(),
        ok: response.is_some_and(|response| response.status == StatusWord::OK),
        reply: data.map(|data| ("data".into(), hex::encode(data))).into_iter().collect(),
        ..Decoded::default()
    }
}

fn parameters(command: &Command) -> Vec<(String, String)> {
    let [_, ins, p1, p2] = command.header;
    let both = u16::from_be_bytes([p1, p2]);
    let fields = match (ins, p1) {
        (0xA4, 0x04) => vec![("by", "name".into())],
        (0xA4, 0x00..=0x02) => vec![("by", "file id".into())],
        (0xA4, 0x08 | 0x09) => vec![("by", "path".into())],
        (0xB0 | 0xD0 | 0xD6, 0x80..) => {
            vec![("short file id", (p1 & 0x1F).to_string()), ("offset", p2.to_string())]
        }
        (0xB0 | 0xD0 | 0xD6, _) => vec![("offset", both.to_string())],
        (0xB2 | 0xD2 | 0xDC, _) => vec![("record", p1.to_string()), ("short file id", (p2 >> 3).to_string())],
        (0x70, 0x00) if p2 == 0 => vec![("open", "any channel".into())],
        (0x70, 0x00) => vec![("open", format!("channel {p2}"))],
        (0x70, 0x80) => {
            vec![("close", format!("channel {}", if p2 == 0 { command.class().channel() } else { p2 }))]
        }
        (0xCA | 0xDA, _) => vec![("tag", format!("{both:04X}"))],
        _ if iso::carries_secret(ins) => vec![("reference", format!("{p2:02X}"))],
        _ => Vec::new(),
    };
    fields.into_iter().map(|(name, value)| (name.into(), value)).collect()
}
