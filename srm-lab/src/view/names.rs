//! The card's commands, as people type them.

use srm_core::apdu::{INS_GET_CHALLENGE, INS_GET_RESPONSE, INS_SELECT};
use srm_core::message::Instruction;

/// Each command's name, such as `move-in`, with its INS.
pub fn instruction_names() -> impl Iterator<Item = (String, u8)> {
    let own = Instruction::ALL.iter().map(|instruction| (instruction.name(), *instruction as u8));
    let iso =
        [("select", INS_SELECT), ("get-challenge", INS_GET_CHALLENGE), ("get-response", INS_GET_RESPONSE)];
    own.chain(iso).map(|(name, ins)| (plain(name), ins))
}

/// The INS of a command's name, in any letter case and with any mark between its words.
pub fn instruction_named(name: &str) -> Option<u8> {
    instruction_names().find(|(known, _)| *known == plain(name)).map(|(_, ins)| ins)
}

fn plain(name: &str) -> String {
    name.to_lowercase().replace([' ', '_'], "-")
}
