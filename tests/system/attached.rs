//! Cards that are elsewhere, reached by a socket.

use std::sync::{Arc, Mutex};

use serde_json::Value;
use srm_client::transport::{Socket, Transport, TransportError, Watch};
use srm_io::Address;

use crate::answers::{field, values_of};
use crate::sandbox::*;

/// The default card is that of the home `far`, and both homes are served.
fn attached(flags: &str) -> (Sandbox, [Process; 2]) {
    let sandbox = Sandbox::new();
    sandbox.ok(&format!("vsrm --home far card create real --open {flags}"));
    let far = sandbox.serve("--home far --slot real");
    sandbox.ok("vsrm card attach default --connect far/vsrm.sock --card real").shows("far/vsrm.sock");
    let near = sandbox.serve("--trace t");
    (sandbox, [far, near])
}

fn socket(sandbox: &Sandbox) -> Socket {
    Socket::new(Address::Unix(sandbox.path("home/vsrm.sock")), None)
}

/// A card that echoes its command's data, and notes what it is sent.
struct Echo(Arc<Mutex<Vec<String>>>);

impl Transport for Echo {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError> {
        self.0.lock().unwrap().push(hex::encode(apdu));
        Ok([&apdu[5..], &[0x90, 0]].concat())
    }

    fn reset(&mut self) -> Result<Vec<u8>, TransportError> {
        Ok(vec![0x3B, 0])
    }
}

#[test]
fn an_attached_card_takes_rights_ejects_tears_and_faults() {
    let (sandbox, _daemons) = attached("");
    sandbox.install_count(9, "");
    sandbox.fails(1, "card-absent", &format!("vsrm lab eject; vsrm use {SONG}"));
    sandbox.leaves("8", &format!("vsrm lab insert; vsrm lab tear --after-apdu 4; vsrm use {SONG}"));
    assert_eq!(sandbox.answer(0, "vsrm lab status")["torn"], true);
    sandbox.leaves("7", &format!("vsrm lab fault --drop --header '8? 46' --occurrence 1; vsrm use {SONG}"));
    let is_unanswered = |exchange: &Value| exchange["command"] == "CONSUME" && exchange["status"].is_null();
    assert!(sandbox.exchanges("t").iter().any(is_unanswered));
    assert!(!sandbox.text("t").contains(KEY));
    assert_eq!(sandbox.remaining("--home far --card real"), [("card".into(), 7)]);
    for control in [
        "lab snapshot s",
        "lab tear --after-write 1",
        "lab export -o x",
        "lab seed 1",
        "card unlock",
        "card cert",
    ] {
        sandbox.exits(1, &format!("vsrm {control}")).shows("far/vsrm.sock");
    }
    sandbox.exits(1, "vsrm card create default").says("already");
    sandbox.exits(1, "vsrm card attach own --connect home/vsrm.sock").says("own socket");
    let listed = sandbox.answer(0, "vsrm card list");
    assert_eq!(values_of("name", &listed), ["default"]);
    assert_eq!(listed["attached"][0]["name"], "default");
    let far = sandbox.answer(0, "vsrm card delete default; vsrm card list --home far");
    assert_eq!(values_of("entries", &far), [1]);
}

#[test]
fn presence_the_atr_and_the_protocol_follow_the_real_card() {
    let (sandbox, [far, _near]) = attached("--atr 3B80800101");
    let mut card = socket(&sandbox);
    let mut until = |present: bool| {
        let mut token = card.token(None).unwrap();
        for _ in 0..60 {
            if (token != 0) == present {
                return;
            }
            token = card.token(Some(token)).unwrap();
        }
        panic!("present is never {present}");
    };
    sandbox.write("select.apdu", "00A4040008F053524D4553460100\nreset");
    sandbox.ok("vsrm script select.apdu -p T=0").shows("< 61 20").shows("3B 80 80 01 01");
    sandbox.ok("vsrm script select.apdu -p T=1").shows("< 6F 1E");
    sandbox.ok("vsrm lab eject --home far --card real");
    until(false);
    drop(far);
    sandbox.ok("vsrm --home far card delete real; vsrm --home far card create real --open --profile t0");
    let _far = sandbox.serve("--home far --slot real");
    until(true);
    sandbox.ok("vsrm script select.apdu").shows("3B 0A 80 73");
    sandbox.exits(1, "vsrm script select.apdu -p T=1").shows("T=1");
}

#[test]
fn a_reset_can_be_made_to_fail_on_any_card() {
    let (sandbox, _daemons) = attached("--atr 3B80800101");
    for home in ["--home home", "--home far --card real"] {
        let reset = format!("echo reset | vsrm script {home}");
        sandbox.exits(1, &format!("vsrm lab fault --reset --drop {home}; {reset}")).says("did not answer");
        sandbox
            .ok(&format!(
                "vsrm lab clear {home}; vsrm lab fault --reset --corrupt --occurrence 1 {home}; {reset}"
            ))
            .shows("3B 81 80");
        sandbox.ok(&reset).shows("3B 80 80");
    }
}

#[test]
fn a_foreign_cards_trace_holds_what_crossed_the_wire_less_its_pins() {
    let sandbox = Sandbox::new();
    let sent = Arc::new(Mutex::new(Vec::new()));
    let _bridge =
        srm_lab::Bridge::start(Echo(sent.clone()), &Address::Unix(sandbox.path("echo.sock"))).unwrap();
    sandbox.ok("vsrm card attach default --connect echo.sock");
    sandbox.write(
        "s.apdu",
        "#!lab fault --status 6A82 --header 9?5A\n80 50 00 00 02 A1 A2\n84 82 00 00 01 D1\n90 5A 00 00 01 77\n#= 6A 82\n\
         00 20 00 80 04 31 32 33 34\n00 B0 01 02 00",
    );
    sandbox.ok("vsrm script s.apdu --trace t");
    assert_eq!(*sent.lock().unwrap(), ["8050000002a1a2", "8482000001d1", "002000800431323334", "00b0010200"]);
    assert_eq!(field(&sandbox.last_exchange("t", "READ BINARY")["request"], "offset"), "258");
    assert_ne!(field(&sandbox.last_exchange("t", "VERIFY")["request"], "data"), "31323334");
    let shown = sandbox.ok("vsrm trace t --bytes").shows("80 50 00 00 02 A1 A2").shows("D1 90 00");
    // The status word has its meaning in ISO 7816, and not that of our card.
    let shown = shown.says("no such file");
    assert!(!shown.out.contains("MOVE IN"));
    assert!(sandbox.exchanges("t").iter().all(|exchange| exchange["secure"] == false));
    assert!(!shown.out.contains("04 31 32"));
    assert_eq!(field(&sandbox.last_exchange("t --show-keys", "VERIFY")["request"], "data"), "31323334");
    sandbox
        .ok("vsrm trace t --pcap p; tshark -r p -T fields -e udp.payload")
        .shows("8050000002a1a2a1a29000")
        .shows("002000800400000000");
}

#[test]
fn a_sweep_of_an_attached_card_cuts_at_apdus_and_says_what_it_leaves_out() {
    let (sandbox, _daemons) = attached("");
    sandbox.install_count(100, "");
    let swept = sandbox
        .ok(&format!("vsrm lab sweep --exec 'vsrm use {SONG}'"))
        .shows("after-apdu-4")
        .says("not put back")
        .says("costs is not judged")
        .says("after the cut: unknown");
    assert!(!swept.out.contains("-write-"));
}

#[test]
fn a_signal_stops_the_daemon_while_its_attached_card_hangs() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm --home far card create --open; echo 0084000008 > s.apdu");
    let _far = sandbox.serve("--home far");
    sandbox.ok("vsrm card attach default --connect far/vsrm.sock");
    let near = sandbox.serve("");
    sandbox.ok("vsrm --home far lab clear; vsrm --home far lab fault --delay 10min --header 0084");
    let _client = sandbox.start("sh -c 'echo started; exec vsrm script s.apdu'", "started");
    sandbox.ok("until vsrm --home far lab status --json | grep -q '\"apdus\":[1-9]'; do :; done");
    let (code, said) = near.stop(rustix::process::Signal::TERM);
    assert_eq!(code, Some(0), "{said}");
    assert!(said.contains("still under way"), "{said}");
}

#[test]
fn a_scripts_lab_line_is_refused_for_a_card_that_the_controls_would_miss() {
    let (sandbox, _daemons) = attached("");
    sandbox.write("s.apdu", "00 84 00 00 01\n#!lab eject");
    for flags in
        ["--connect far/vsrm.sock", "--connect far/vsrm.sock --card default", "--connect home/vsrm.sock"]
    {
        assert_eq!(
            sandbox.exits(2, &format!("vsrm script s.apdu {flags}")).shows("s.apdu:2: #!lab").out,
            "s.apdu: FAILED\n"
        );
    }
    sandbox.ok("vsrm script s.apdu --connect home/vsrm.sock --card default");
    assert_eq!(sandbox.answer(0, "vsrm lab status")["inserted"], false);
}

#[test]
fn the_manuals_ssh_forward_carries_a_card_and_listening_in_the_open_warns() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let manual = std::fs::read_to_string(format!("{ROOT}/docs/bridge.md")).unwrap();
        let forward = manual.lines().find(|line| line.starts_with("ssh ")).unwrap().trim_end_matches(" &");
        sandbox.ok(
            "mkdir /run/sshd; ssh-keygen -q -t ed25519 -N '' -f host; ssh-keygen -q -t ed25519 -N '' -f user",
        );
        let sshd = "/usr/sbin/sshd -D -e -f /dev/null -h $PWD/host -o ListenAddress=127.0.0.1 -o StrictModes=no -o UsePAM=yes -o AuthorizedKeysFile=$PWD/user.pub";
        let _sshd = sandbox.start(sshd, "listening");
        sandbox.write(
            "config",
            "HostName 127.0.0.1\nIdentityFile user\nStrictHostKeyChecking no\nUserKnownHostsFile known\n",
        );
        sandbox.ok("vsrm --home far card create --open");
        let _far = sandbox.serve("--home far");
        let _bridge = sandbox.start("vsrm bridge --connect far/vsrm.sock --listen 7816", "ready");
        let _ssh =
            sandbox.start(&forward.replace("ssh ", "ssh -v -F config "), "Entering interactive session");
        sandbox.ok("vsrm card attach default --connect 7817");
        sandbox.install_count(2, "");
        assert_eq!(sandbox.remaining("--home far"), [("card".into(), 2)]);

        let (open, _) = sandbox.start("vsrm bridge --connect far/vsrm.sock --listen 0.0.0.0:7818", "ready");
        assert!(open.said.contains("anyone who reaches tcp:0.0.0.0:7818 has the card"));
    });
}

#[test]
fn the_small_points_of_iso_7816_hold() {
    let sandbox = Sandbox::new();
    sandbox.write("s.apdu", "00 A4 04 04 08 F053524D45534601 00\n#= 62 21 82 01 38 84 08 F053524D45534601 85 12 {:18} 90 00\n00 70 00 00 01\n#= 68 81");
    sandbox.ok("vsrm script --fresh s.apdu");
    sandbox.exits(2, "vsrm card create --open --atr 3B808F010E").shows("T=15");
    sandbox.ok("vsrm card create --open --atr 3B80810F0E");
}
