//! The trace, the log and `watch` say why the card refused, and what was injected.

use rustix::process::Signal;
use srm_client::link;
use srm_client::transport::Transport;
use srm_core::apdu::Command;
use srm_core::handshake::DeviceHello;
use srm_core::message::Instruction;
use srm_core::{Random, StatusWord};
use srm_daemon::Card;
use srm_lab::{Fixture, InProcess};

use crate::answers::field;
use crate::sandbox::*;

#[test]
fn every_refusal_of_the_tour_has_a_reason_or_is_marked_as_injected() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm script --fresh -q --trace t \"$ROOT\"/apdu-scripts/*.apdu");
    let trace = sandbox.ok("vsrm trace t --json").json();
    let mut explained = std::collections::HashSet::new();
    for exchange in trace["exchanges"].as_array().unwrap() {
        let Some(status) = exchange["status"].as_str() else { continue };
        let is_refusal = !["90", "61", "6C"].contains(&&status[..2]);
        assert!(
            !is_refusal || exchange["reason"].is_string() || exchange["injected"].is_string(),
            "{exchange}"
        );
        assert!(is_refusal || exchange["reason"].is_null(), "{exchange}");
        explained.insert(status.to_owned());
    }
    assert!(explained.len() >= StatusWord::ALL.len() - 1, "{explained:?}");
}

#[test]
fn the_log_and_both_traces_name_the_certificate_the_date_and_the_byte() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm device create old --flaw expired");
    sandbox.write("short.apdu", "#!auth\n#> 80460000 {new} 00000001 10 0000\n#= 6A 80\n");
    let daemon = sandbox.serve("--trace served");
    sandbox.exits(1, "vsrm card info --device old --at 2030-01-01 --trace own");
    sandbox.ok("vsrm script short.apdu --trace own");
    let log = daemon.stop(Signal::TERM).1;
    for said in [log, sandbox.ok("vsrm trace served").out, sandbox.ok("vsrm trace own").out] {
        for part in [
            "old\" is not trusted: it is valid only from",
            "the device's time is 2030-01-01",
            "byte 13: time: needs 8 bytes",
        ] {
            assert!(said.contains(part), "{part}:\n{said}");
        }
    }
    let hello = sandbox.last_exchange("own", "HELLO");
    assert!(field(&hello["request"], "certificate").contains("CN=vsrm device default"), "{hello}");
    assert!(field(&hello["reply"], "card secret").starts_with("256 "), "{hello}");
    assert_ne!(field(&hello["request"], "nonce"), "");
    assert_ne!(field(&sandbox.last_exchange("own", "AUTHENTICATE")["reply"], "card proof"), "");
}

#[test]
fn a_daemon_whose_log_nobody_reads_goes_on_answering() {
    let sandbox = Sandbox::new();
    sandbox.write("refused.apdu", "80 20 00 00 00\n#= 69 85\n".repeat(3000));
    sandbox.ok("mkfifo log");
    let _daemon = sandbox.start("bash -c 'exec 3<>log; exec vsrm serve --memory --open 2>&3'", "ready on");
    sandbox.ok("vsrm script -q refused.apdu").shows("3000");
}

#[test]
fn a_wrong_mac_and_a_wrong_proof_are_told_apart_in_the_reason_and_not_on_the_wire() {
    let fixture = Fixture::new().unwrap();
    let card = Card::in_memory(fixture.secure_card()).unwrap();
    let mut settings = fixture.settings();
    let mut reader = InProcess::new(&card);
    let at = "2030-01-01".parse().unwrap();
    let random = &mut Random::system();
    let refused = |reader: &mut InProcess, command: &Command| {
        let status = link::exchange(reader, &mut None, command, true).unwrap().status;
        (status, reader.explanation().reason.unwrap())
    };
    for (from_end, cause) in [(30, "secret is not 16 bytes"), (1, "its proof is wrong")] {
        link::select(&mut reader).unwrap();
        let (hello, data) = DeviceHello::start(&settings.identity, &settings.trust, at, random).unwrap();
        let answer =
            link::exchange(&mut reader, &mut None, &Instruction::Hello.command(0, data), true).unwrap();
        let (_, mut data) =
            hello.answer(&answer.data, &settings.identity, &mut settings.trust, random).unwrap();
        *data.iter_mut().nth_back(from_end).unwrap() ^= 1;
        let (status, reason) = refused(&mut reader, &Instruction::Authenticate.command(0, data));
        assert_eq!(status, StatusWord::AUTHENTICATION_FAILED);
        assert!(reason.contains(cause), "{reason}");
    }
    type Corruption = fn(&mut Command, Command);
    let corruptions: [(Corruption, &str); 3] = [
        (|first, second| *first = second, "right for the sequence number 1, and this is message 0"),
        (|first, _| first.data[0] ^= 1, "under the sequence number 0, the header 84200000 and 0 bytes"),
        (|first, _| first.data.truncate(3), "the data has 3 bytes"),
    ];
    for (corrupt, cause) in corruptions {
        let (mut channel, _) =
            link::authenticate(&mut reader, &settings.identity, &mut settings.trust, at, true, random)
                .unwrap();
        let [mut first, second] =
            [(); 2].map(|()| channel.seal_command(Instruction::Info.command(0, Vec::new())));
        corrupt(&mut first, second);
        let (status, reason) = refused(&mut reader, &first);
        assert_eq!(status, StatusWord::CHANNEL_BROKEN);
        assert!(reason.contains(cause), "{reason}");
    }
}

#[test]
fn only_the_owner_on_the_homes_socket_is_told_why() {
    let sandbox = Sandbox::new();
    let (_daemon, ready) = sandbox.start("vsrm serve --listen 127.0.0.1:0", "ready on");
    let ask = "printf '\\0\\0\\0\\5\\0\\x80\\x20\\0\\0\\0\\0\\0\\1\\6' | socat -t 60 -";
    sandbox.ok(&format!("{ask} unix:home/vsrm.sock")).says("nothing is selected");
    sandbox.ok(&format!("{ask} {}", ready.rsplit(' ').next().unwrap())).says("not understood");
}

#[test]
fn a_watcher_sees_exchanges_changes_injected_faults_and_findings() {
    let sandbox = Sandbox::new();
    sandbox.exits(1, "vsrm watch").shows("vsrm serve");
    sandbox.ok("vsrm card create --open; vsrm card create other");
    sandbox.install_count(5, "");
    let _daemon = sandbox.serve("");
    let (mut watcher, _) = sandbox.start("vsrm watch --card default", "ready");
    sandbox.ok("vsrm list --card other; vsrm lab fault --drop --command consume --occurrence 1");
    sandbox.ok(&format!(
        "VSRM_SOCKET=home/vsrm.sock VSRM_TIME=0 python3 \"$ROOT\"/examples/pays_twice.py use {SONG} play 1"
    ));
    for part in [
        "CONSUME -> the card did not answer",
        "injected: drop the reply",
        "-> 3 of 5 plays left",
        "!! advice, paid-twice",
    ] {
        watcher.wait_for(part);
    }
    sandbox.ok(
        "vsrm lab tear --after-write 1; printf 'select\\nlock 1\\nreset\\nselect\\nrepeat\\n' | vsrm shell",
    );
    watcher.wait_for("injected: power cut after-write-1");
    watcher.wait_for("handle 1 is locked");
    let (code, said) = watcher.stop(Signal::INT);
    assert_eq!(code, Some(0));
    assert!(said.contains("lock-left"), "{said}");
    assert!(!said.contains("card other"), "{said}");
    assert!(!said.contains(KEY), "{said}");
}

#[test]
fn a_watcher_that_stands_still_holds_up_nothing_and_is_told_what_it_missed() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("--memory --open");
    let (mut watcher, _) = sandbox.start("vsrm watch", "ready");
    sandbox.write("large.apdu", "00 84 00 00 00 FF FF\n".repeat(400));
    sandbox.ok(&format!("kill -STOP {0}; vsrm script -q large.apdu; kill -CONT {0}", watcher.id()));
    watcher.wait_for("too slow, and missed");
}
