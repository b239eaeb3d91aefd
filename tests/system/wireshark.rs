//! Our dissector, in tshark.

use srm_core::StatusWord;
use srm_core::message::Instruction;

use crate::sandbox::*;

/// Exports the trace `t`, and gives what tshark prints of it.
pub(crate) fn dissected(sandbox: &Sandbox, flags: &str) -> String {
    // tshark runs no script for root.
    let as_user =
        if rustix::process::geteuid().is_root() { "unshare --map-user=1000 --map-group=1000" } else { "" };
    sandbox.ok("rm -f t.pcap; vsrm trace t --pcap t.pcap; vsrm generate wireshark > vsrm.lua");
    let ran = sandbox.ok(&format!("{as_user} tshark -X lua_script:vsrm.lua -r t.pcap {flags}"));
    assert!(!ran.err.contains("Lua"), "{}", ran.err);
    assert!(!ran.out.contains("Lua Error"), "{}", ran.out);
    ran.out
}

#[test]
fn it_shows_names_the_inside_of_sealed_messages_and_the_lost_reply() {
    let sandbox = Sandbox::new();
    sandbox.install_count(5, "");
    let _daemon = sandbox.serve("--trace t");
    sandbox.ok(&format!("vsrm lab fault --drop --command consume --occurrence 1; vsrm use {SONG}"));
    let lines = dissected(&sandbox, "");
    for line in [
        "HELLO -> 9000 done",
        "LIST (sealed) -> 9000",
        "CONSUME (sealed) -> no reply",
        "[injected: drop the reply]",
    ] {
        assert!(lines.contains(line), "{line}:\n{lines}");
    }
    let details = dissected(&sandbox, "-V");
    for part in ["content id=cid:song@example.com", "-> 4 of 5 plays left", "Inside the command: 80460000"] {
        assert!(details.contains(part), "{part}:\n{details}");
    }
    for unwanted in ["TERMINAL PROFILE", "Malformed", KEY] {
        assert!(!details.contains(unwanted), "{unwanted}:\n{details}");
    }
    assert_eq!(dissected(&sandbox, "-Y vsrm.lost -T fields -e vsrm.ins -e vsrm.command"), "0x46\tCONSUME\n");
}

#[test]
fn it_names_every_instruction_and_status_word_as_the_card_does() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm script --fresh -q --trace t \"$ROOT\"/apdu-scripts/*.apdu");
    let details = dissected(&sandbox, "-V");
    for instruction in Instruction::ALL {
        let line = format!("Instruction: {} (0x{:02x})", instruction.name(), *instruction as u8);
        assert!(details.contains(&line), "{line}");
    }
    for status in StatusWord::ALL {
        let line = format!("Status word: {} (0x{:04x})", status.meaning(), status.0);
        assert!(details.contains(&line), "{line}");
    }
    assert!(details.contains("Refused because: nothing is selected"));
}

#[test]
fn it_leaves_another_application_to_the_sim_dissector() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("");
    sandbox.ok("echo '00 B0 00 00 02' | vsrm script --connect home/vsrm.sock --trace t");
    let lines = dissected(&sandbox, "");
    assert!(lines.contains("GSM SIM"), "{lines}");
    assert!(lines.contains("READ BINARY"), "{lines}");
}
