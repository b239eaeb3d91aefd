use crate::answers::field;
use crate::sandbox::*;

#[test]
fn an_unknown_class_is_shown_as_it_was_sent() {
    let sandbox = Sandbox::new();
    sandbox.ok("echo FFCA000000 | vsrm script --fresh --quiet --trace t");
    assert_eq!(sandbox.last_exchange("t", "CLA FF INS CA")["secure"], false);
    sandbox.exits(1, "vsrm trace t --html no/page.html").shows("no/page.html");
}

fn recorded(card: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.ok(&format!("vsrm card create default {card}; v='vsrm --at 2030-01-01 --trace t'; $v install song.rel.xml; $v use {SONG}; $v move ro-0001 --to device"));
    sandbox
}

#[test]
fn a_trace_shows_fields_and_changes_and_its_keys_only_at_home_when_asked() {
    for card in ["", "--open", "--open --profile t0"] {
        let sandbox = recorded(card);
        assert_eq!(field(&sandbox.last_exchange("t", "CONSUME")["request"], "content id"), SONG);
        let shown = sandbox
            .ok("vsrm trace t")
            .shows("CONSUME")
            .shows(SONG)
            .says("ro-0001 play: 3 of 3 plays left")
            .says("-> 2 of 3 plays left")
            .says("ro-0001 is deleted");
        assert!(!shown.out.contains(KEY));
        assert!(!sandbox.text("t").contains(KEY));
        sandbox.ok("vsrm trace show t --show-keys").shows(KEY);
        sandbox.refuses("vsrm trace t --show-keys --home elsewhere");
    }
}

#[test]
fn a_replay_agrees_with_a_fresh_card_and_reports_where_a_used_one_differs() {
    for card in ["", "--open"] {
        let sandbox = recorded(card);
        assert_eq!(sandbox.answer(0, "vsrm trace replay t --fresh")["differences"], serde_json::json!([]));
        sandbox.exits(1, "vsrm trace replay t").shows("CONSUME").shows("90 00").shows("6A 88");
    }
}

#[test]
fn tshark_decodes_the_pcap() {
    for (card, expected) in [
        ("--open", "a4 18 30 a4 18 22 46 a4 18 52 58 54"),
        ("", "a4 10 16 30 a4 10 16 22 46 a4 10 16 52 58 54"),
    ] {
        let sandbox = recorded(card);
        let fields = sandbox.ok("vsrm trace export t --pcap t.pcap; tshark -r t.pcap -o ip.check_checksum:TRUE -T fields -e gsm_sim.apdu.ins -e gsm_sim.apdu.sw -e ip.checksum.status").out;
        let mut instructions: Vec<_> =
            fields.lines().map(|line| &line[2..4]).filter(|ins| *ins != "c0").collect();
        instructions.dedup();
        assert_eq!(instructions.join(" "), expected);
        assert!(
            fields.lines().all(|line| line.ends_with("\t0x9000\t1") || line.contains("\t0x61")),
            "{fields}"
        );
        assert!(!hex::encode(sandbox.read("t.pcap")).contains(KEY));
    }
}
