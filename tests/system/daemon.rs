use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use rustix::process::Signal;
use srm_io::Address;
use srm_io::frame::{Connection, answer, request};

use crate::sandbox::*;

fn connect(address: &Address) -> Connection {
    Connection::open(address, std::time::Duration::from_secs(120)).unwrap()
}

fn tcp_address(ready: &str) -> &str {
    ready.split_once("tcp:").unwrap().1
}

#[test]
fn the_daemon_stops_cleanly_and_copes_with_a_stale_socket_and_a_rival() {
    let sandbox = Sandbox::new();
    for signal in [Signal::TERM, Signal::INT] {
        assert_eq!(
            (sandbox.serve("").stop(signal).0, sandbox.path("home/vsrm.sock").exists()),
            (Some(0), false)
        );
    }
    sandbox.serve("").stop(Signal::KILL);
    sandbox.ok("test -S home/vsrm.sock; vsrm install song.rel.xml");
    let daemon = sandbox.serve("");
    assert!(daemon.said.contains("stale socket"));
    sandbox.exits(1, "vsrm serve").says("already serving");
    sandbox.ok("vsrm list; stat -c %a home/vsrm.sock home/control.sock").shows("ro-0001").shows("600\n600\n");
}

#[test]
fn silent_half_spoken_and_delayed_clients_block_nobody() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("");
    sandbox.ok("vsrm lab fault --delay 600000 --command get-challenge");
    let _held =
        [&[][..], &[0, 0, 1], &[0, 0, 0xFF, 0xFF, 0, 1], &[0, 0, 0, 6, 0, 0, 0x84, 0, 0, 8]].map(|bytes| {
            let mut stream = UnixStream::connect(sandbox.path("home/vsrm.sock")).unwrap();
            stream.write_all(bytes).map(|()| stream).unwrap()
        });
    sandbox.ok("vsrm install song.rel.xml");
}

#[test]
fn a_frame_of_impossible_length_is_refused_at_once() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("--memory --open");
    let mut answer = Vec::new();
    let mut stream = UnixStream::connect(sandbox.path("home/vsrm.sock")).unwrap();
    stream.write_all(&[0xFF; 4]).and_then(|()| stream.read_to_end(&mut answer)).unwrap();
    assert!(answer[4] == answer::REFUSED);
    assert!(String::from_utf8_lossy(&answer).contains("not 4294967295"));
}

#[test]
fn tcp_serves_cards_by_name_and_no_apdu_socket_reaches_the_controls() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create second");
    let (_daemon, ready) = sandbox.start("vsrm serve --listen 0", "ready");
    let address = tcp_address(&ready);
    assert!(address.starts_with("127.0.0.1:"));
    sandbox.install_count(2, &format!("--connect {address} --card second"));
    assert_eq!(
        (sandbox.remaining("--card second"), sandbox.remaining(&format!("--connect {address}"))),
        (vec![("card".into(), 2)], vec![])
    );
    for address in [Address::Tcp(address.into()), Address::Unix(sandbox.path("home/vsrm.sock"))] {
        assert_eq!(
            connect(&address).call(request::CONTROL, br#"["default","eject"]"#).unwrap().0,
            answer::REFUSED
        );
    }
    sandbox.exits(2, &format!("vsrm lab eject --connect {address}"));
    assert_eq!(sandbox.answer(0, "vsrm lab status")["inserted"], true);
}

#[test]
fn an_open_card_is_never_offered_off_loopback() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        sandbox.ok("vsrm card create plain --open");
        sandbox.exits(1, "vsrm serve --card plain --listen 0.0.0.0:0").says("never offered off loopback");
        let _daemon = sandbox.serve("--listen 0.0.0.0:7000");
        sandbox.ok("vsrm list --connect 7000");
        sandbox.exits(1, "vsrm list --connect 7000 --card plain").says("never offered off loopback");
        let _bridge =
            sandbox.start("vsrm bridge --connect home/vsrm.sock --card plain --listen 0.0.0.0:7001", "ready");
        sandbox.exits(1, "vsrm list --connect 7001").says("never offered off loopback");
    });
}

#[test]
fn a_flood_of_connections_neither_stops_the_daemon_nor_locks_others_out() {
    let sandbox = Sandbox::new();
    let (_daemon, ready) = sandbox.start("prlimit --nofile=256 vsrm serve --listen 0", "ready");
    sandbox.install_count(2, "");
    let _flood: Vec<_> = (0..600).map(|_| connect(&Address::Tcp(tcp_address(&ready).into()))).collect();
    sandbox.leaves("0", &format!("vsrm use {SONG}; vsrm use {SONG} --connect {}", tcp_address(&ready)));
}

#[test]
fn a_daemon_holds_more_cards_than_it_may_open_files() {
    let sandbox = Sandbox::new();
    let home = srm_lab::Home::new(sandbox.path("home"));
    let ids: Vec<_> = (0..150)
        .map(|number| {
            home.create_card(&format!("c{number}"), srm_daemon::CardConfig::open()).unwrap().profile().id
        })
        .collect();
    let _daemon = sandbox.start("prlimit --nofile=128 vsrm serve --card c0", "ready");
    let address = Address::Unix(home.socket());
    let visit = |first: usize| {
        let mut connection = connect(&address);
        for (number, id) in ids.iter().enumerate().cycle().skip(first * 5).take(20) {
            assert_eq!(
                connection.call(request::CARD, format!("c{number}").as_bytes()).unwrap().0,
                answer::OK
            );
            connection.call(request::APDU, &srm_core::apdu::Command::select().to_apdus(false)[0]).unwrap();
            assert_eq!(connection.call(request::APDU, &[0x80, 0x20, 0, 0, 0]).unwrap().1[2..18], id.0);
        }
    };
    std::thread::scope(|scope| (0..30).for_each(|first| drop(scope.spawn(move || visit(first)))));
}

#[test]
fn no_list_query_log_or_trace_shows_a_key() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create default --open");
    let daemon = sandbox.serve("--trace card.trace");
    let commands = [
        "install song.rel.xml",
        &format!("use {SONG}"),
        "move ro-0001 --to device",
        "list",
        "move ro-0001 --to card",
        "list",
        "inspect song.rel.xml --bytes",
        "lab status",
        "card list",
        "trace agent.trace --bytes",
    ];
    let mut said: String = commands.iter().map(|words| sandbox.ok(&format!("vsrm -v --at 2030-01-01 --trace agent.trace {words} 2>&1; vsrm {words} --at 2030-01-01 --json 2>&1 || true")).out).collect();
    said += &(daemon.stop(Signal::TERM).1 + &sandbox.text("card.trace") + &sandbox.text("agent.trace"));
    let packed = said.to_lowercase().replace([' ', ','], "");
    assert!(packed.contains("consume"));
    assert!(!packed.contains(KEY));
    assert!(!said.contains("AAECAwQF"));
    assert!(!packed.contains("9101112131415"));
}

#[test]
fn the_independent_python_client_works_on_both_profiles() {
    for profile in ["t0", "t1"] {
        let sandbox = Sandbox::new();
        sandbox.ok(&format!("vsrm card create default --profile {profile}"));
        let _daemon = sandbox.serve("");
        sandbox.ok("/usr/bin/python3 \"$ROOT\"/tests/independent_client.py home").shows("all steps passed");
    }
}
