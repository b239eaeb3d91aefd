//! The card as a USB reader, in a guest that drives it with its own kernel and libccid.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::guest::{Guest, READER};
use crate::sandbox::*;
use crate::serial::{LONG_ANSWERS, at_a_random_moment, kills};

const REDIR: &str = "-chardev socket,id=card,path=redir.sock,reconnect=1 -device usb-redir,chardev=card";

/// A use, a tear, a slow card and a removal, on an open card with the guest's own device.
fn use_the_card(sandbox: &Sandbox, guest: &mut Guest) {
    let play = format!("vsrm use {SONG} --reader {READER}");
    let wait = format!("vsrm reader wait --reader {READER}");
    guest.ok(&format!(
        "{wait}; vsrm issue {SONG} --id counted --play --count 5 | vsrm install - --reader {READER}"
    ));
    assert!(guest.ok(&play).contains("4 of 5"));
    sandbox.ok("vsrm lab tear --after-write 1");
    assert!(guest.ok(&play).contains("3 of 5"));
    assert_eq!(sandbox.ok("vsrm lab status --json").json()["torn"], true);
    sandbox.ok("vsrm lab fault --delay 5s --command consume --occurrence 1");
    assert!(guest.ok(&play).contains("2 of 5"));
    sandbox.ok("vsrm lab eject");
    guest.ok(&format!("{wait} --empty"));
    guest.exits(1, &play);
    sandbox.ok("vsrm lab insert");
    // With its status word and header, the second answer fills whole packets.
    let script = "00840000000000\\n#= {:65536} 9000\\n0084000034\\n0084000008";
    guest.ok(&format!("{wait}; printf '{script}' | vsrm script -q --reader {READER}"));
    assert_eq!(sandbox.remaining(""), [("card".into(), 2)]);
    sandbox.ok("vsrm remove counted");
}

#[test]
fn a_guest_uses_the_card_over_usbredir() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("--memory --open --usbredir redir.sock");
    let mut guest = Guest::boot(&sandbox, &format!("-device qemu-xhci {REDIR}"));
    guest.start_pcscd();
    use_the_card(&sandbox, &mut guest);
}

#[test]
#[ignore = "tests/run --long runs it"]
fn a_guest_with_uhci_uses_the_card_and_may_reboot() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("--memory --open --usbredir redir.sock");
    let mut guest = Guest::boot(&sandbox, &format!("-usb {REDIR}"));
    guest.start_pcscd();
    use_the_card(&sandbox, &mut guest);
    guest.reboot();
    guest.start_pcscd();
    guest.ok(&format!("vsrm reader wait --reader {READER}; vsrm check card --reader {READER} --shard 1/8"));
}

#[test]
#[ignore = "tests/run --long runs it"]
fn a_guest_uses_the_card_over_usbip() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("--memory --open --usbip ip.sock");
    let port = "-chardev socket,id=ip,path=ip.sock,reconnect=1 -device virtserialport,chardev=ip";
    let mut guest = Guest::boot(&sandbox, port);
    // The guest has no network, so its loopback leads to that port.
    guest.ok(
        "socat tcp-listen:3240,nodelay /dev/vport0p1 & until netstat -ltn | grep -q 3240; do sleep 0.1; done",
    );
    guest.ok("usbip attach -r 127.0.0.1 -b 1-1");
    guest.start_pcscd();
    use_the_card(&sandbox, &mut guest);
}

#[test]
#[ignore = "tests/run --long runs it"]
fn the_agent_suite_judges_an_agent_inside_a_guest() {
    let sandbox = Sandbox::new();
    let port =
        "-chardev socket,id=agent,path=agent.sock,server=on,wait=off -device virtserialport,chardev=agent";
    sandbox.write("agent", "exec socat - unix-connect:agent.sock");
    let cases =
        "--case basic/use --case basic/empty-card --case swap/carry --case lost/use/consume-1 --case cut/use";
    let check =
        format!("vsrm check agent --usbredir redir.sock --timeout 120 --session --exec 'sh agent' {cases}");
    let (mut suite, _) = sandbox.start(&format!("sh -c \"echo starting; exec {check}\""), "starting");
    let mut guest = Guest::boot(&sandbox, &format!("-device qemu-xhci {REDIR} {port}"));
    guest.start_pcscd();
    guest.ok(&format!(
        "(while :; do vsrm agent --reader {READER} session <>/dev/vport0p1 >&0; sleep 0.1; done) &"
    ));
    let summary = suite.wait_for(" failed, ");
    assert!(summary.contains(" 0 failed"), "{}", suite.said);
    assert_eq!(suite.exit_code(), Some(0));
}

#[test]
#[ignore = "tests/run --long runs it"]
fn the_reader_comes_back_whenever_pcscd_is_killed_in_the_guest() {
    let sandbox = Sandbox::new();
    let mut daemon = sandbox.serve("--memory --open --usbredir redir.sock");
    let mut guest = Guest::boot(&sandbox, &format!("-device qemu-xhci {REDIR}"));
    for seed in 0..=kills() {
        guest.start_pcscd();
        let challenge = format!("printf '0084000002\\n#= {{:2}} 9000' | vsrm script -q --reader {READER}");
        guest.ok(&format!("vsrm reader wait --reader {READER}; {challenge}"));
        daemon.skip_output();
        at_a_random_moment(&sandbox, &mut daemon, seed, || {
            guest.ok(&format!(
                "(printf '{LONG_ANSWERS}' | vsrm script -q --reader {READER} >/dev/null 2>&1 &)"
            ));
        });
        guest.ok("kill -9 $(pidof pcscd); while pidof pcscd vsrm; do sleep 0.1; done; rm -f /run/pcscd/*");
        sandbox.ok("vsrm lab clear");
    }
}

#[test]
fn usbip_lists_the_reader_under_its_id() {
    let sandbox = Sandbox::new();
    let cache = concat!(env!("CARGO_TARGET_TMPDIR"), "/guest");
    sandbox.ok(&format!("\"$ROOT\"/tests/make-guest '{cache}' guest"));
    let (_daemon, line) =
        sandbox.start("vsrm serve --memory --open --usbip 0 --usb-id 1209:2702", "usbip reader at");
    let port = line.rsplit(':').next().unwrap();
    sandbox
        .ok(&format!("'{cache}/usbip' --tcp-port {port} list -r 127.0.0.1"))
        .shows("1-1")
        .shows("1209:2702")
        .shows("0b/00/00");
}

#[test]
fn a_malformed_message_ends_its_link_and_no_other() {
    let sandbox = Sandbox::new();
    let mut daemon = sandbox.serve("--memory --open --usbredir redir.sock --usbip ip.sock");
    let import = format!("0111800300000000312D31{}", "00".repeat(29));
    let huge = format!("{import}000000010000000100000000000000000000000100000000FFFFFFFF{}", "00".repeat(20));
    let wrong = [
        ("redir.sock", "00000000FFFFFFFF00000000", "is the most"),
        ("redir.sock", "650000000000000000000000", "before the hello"),
        ("ip.sock", "474554202F204854", "version 4745"),
        ("ip.sock", &huge, "is the most"),
    ];
    for (socket, message, complaint) in wrong {
        let mut stream = UnixStream::connect(sandbox.path(socket)).unwrap();
        stream.write_all(&hex::decode(message).unwrap()).unwrap();
        stream.read_to_end(&mut Vec::new()).unwrap();
        daemon.wait_for(complaint);
    }
    sandbox.ok("vsrm list");
}

#[test]
fn the_links_keep_the_rules_for_listening_and_no_flag_is_ignored() {
    let sandbox = Sandbox::new();
    in_namespaces(|| {
        for flag in ["--usbredir", "--usbip"] {
            sandbox
                .exits(1, &format!("vsrm serve --memory --open {flag} 0.0.0.0:3240"))
                .says("never offered off loopback");
        }
    });
    sandbox.exits(2, "vsrm serve --usb-id 1209:2702").shows("--usbredir");
    sandbox.exits(2, "vsrm serve --usbip 0 --usb-id 1209").says("four hex digits");
}
