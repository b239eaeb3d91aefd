//! The Wireshark dissector, whose tables are filled in from the card's own.

use srm_core::StatusWord;
use srm_core::apdu::{AID, INS_GET_CHALLENGE, INS_GET_RESPONSE, INS_MANAGE_CHANNEL, INS_SELECT};
use srm_core::message::Instruction;

/// A Lua plugin for Wireshark and tshark, which explains what [`to_pcap`](super::to_pcap) writes.
pub fn dissector() -> String {
    let own = Instruction::ALL.iter().map(|instruction| (*instruction as u8, instruction.name()));
    let iso = [
        (INS_SELECT, "SELECT"),
        (INS_GET_CHALLENGE, "GET CHALLENGE"),
        (INS_GET_RESPONSE, "GET RESPONSE"),
        (INS_MANAGE_CHANNEL, "MANAGE CHANNEL"),
    ];
    let instructions: String =
        own.chain(iso).map(|(ins, name)| format!("    [0x{ins:02X}] = {name:?},\n")).collect();
    let statuses: String = StatusWord::ALL
        .iter()
        .map(|status| format!("    [0x{:04X}] = {:?},\n", status.0, status.meaning()))
        .collect();
    include_str!("dissector.lua")
        .replace("    -- INSTRUCTIONS\n", &instructions)
        .replace("    -- STATUS WORDS\n", &statuses)
        .replace("<AID>", &hex::encode_upper(AID))
}
