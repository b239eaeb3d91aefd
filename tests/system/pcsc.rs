//! The card in real PC/SC readers. Each test has a pcscd of its own, in its own namespaces.

use rustix::process::Signal;

use crate::manual::blocks;
use crate::sandbox::*;

pub(crate) const OWN: &str = "vsrm 00 00";
pub(crate) const VPCD: &str = "Virtual PCD 00 00";
const PYTHON: &str = "/usr/bin/python3";
const SELECT: &str = "00A4040008F053524D4553460100";

/// pcscd with our driver's reader, and vpcd as `device_name` says. It is killed at the end: it can miss a
/// SIGINT, and sleep on.
pub(crate) fn pcscd(sandbox: &Sandbox, slots: u8, device_name: &str) -> Process {
    let driver = std::env::current_exe().unwrap().with_file_name("libsrm_ifd.so");
    sandbox.ok(&format!("mkdir -p conf; cp '{}' driver.so; vsrm reader conf --library driver.so --slots {slots} --timeout 2 -o conf/vsrm", driver.display()));
    if !device_name.is_empty() {
        sandbox.ok(&format!(
            "sed 's|^DEVICENAME.*|DEVICENAME {device_name}|' /etc/reader.conf.d/vpcd > conf/vpcd"
        ));
    }
    start_pcscd(sandbox)
}

/// pcscd with the readers in the folder `conf`.
pub(crate) fn start_pcscd(sandbox: &Sandbox) -> Process {
    let (service, _) = sandbox.start("pcscd --foreground --info --config \"$PWD/conf\"", "daemon ready");
    // It says that it is ready just before it listens.
    let started = std::time::Instant::now();
    while let Err(error) = std::os::unix::net::UnixStream::connect("/run/pcscd/pcscd.comm") {
        assert!(started.elapsed().as_secs() < 60, "pcscd does not listen: {error}");
        std::thread::yield_now();
    }
    service
}

pub(crate) fn wait(sandbox: &Sandbox, reader: &str, flags: &str) {
    sandbox.ok(&format!("vsrm reader wait --reader '{reader}' {flags}"));
}

/// Runs `body` with a card of these flags in each of the two readers.
fn in_each_reader(cards: &[&str], body: impl Fn(&Sandbox, &str, &mut Option<Process>)) {
    in_namespaces(|| {
        for (card, reader) in cards.iter().flat_map(|card| [(card, OWN), (card, VPCD)]) {
            let sandbox = Sandbox::new();
            sandbox.ok(&format!("vsrm card create default {card}"));
            let _daemon = sandbox.serve("--vpcd");
            let mut service = Some(pcscd(&sandbox, 1, "/dev/null:0x8C7B"));
            wait(&sandbox, reader, "");
            body(&sandbox, reader, &mut service);
        }
    });
}

pub(crate) fn pyscard(sandbox: &Sandbox, reader: &str, body: &str) -> String {
    let start = format!(
        "from smartcard.scard import *\nimport os\n_, context = SCardEstablishContext(0)\nreader = '{reader}'\n_, card, protocol = SCardConnect(context, reader, SCARD_SHARE_SHARED, 3)\ndef send(apdu: str) -> tuple:\n    result, response = SCardTransmit(card, protocol, list(bytes.fromhex(apdu)))\n    return result & 0xFFFFFFFF, bytes(response).hex()\n"
    );
    sandbox.write("host.py", start + body);
    sandbox.ok(&format!("{PYTHON} host.py")).out
}

#[test]
fn the_whole_life_cycle_runs_through_both_readers_on_both_profiles() {
    in_each_reader(&["", "--profile t0", "--open --profile t0"], |sandbox, reader, _| {
        let vsrm = format!("vsrm --reader '{reader}'");
        sandbox.ok(&format!("vsrm issue {SONG} --id r --play --count 3 --accumulated 1h --individual $(printf %40000s | tr ' ' x) --individual me | {vsrm} install -; vsrm device set --identity me"));
        sandbox.ok(&format!("vsrm dcf pack song.rel.xml --cid {SONG} -o song.odf; {vsrm} use {SONG}; {vsrm} play song.odf --for 10m -o - | cmp - song.rel.xml"));
        sandbox.leaves(
            "0 3000s",
            &format!("{vsrm} move r --to device; {vsrm} move r --to card; {vsrm} use {SONG}"),
        );
        sandbox.exits(3, &format!("{vsrm} use {SONG}"));
        assert_eq!(sandbox.answer(0, &format!("{vsrm} remove r; {vsrm} card info"))["info"]["entries"], 0);
    });
}

#[test]
fn racing_programs_share_a_reader_without_miscounting() {
    in_each_reader(&["", "--open"], |sandbox, reader, _| {
        sandbox.install_count(4, "");
        assert_eq!(
            sandbox.race(8, &format!("vsrm use {SONG} --reader '{reader}'")),
            [[0; 4], [3; 4]].concat()
        );
    });
}

#[test]
fn scriptor_runs_the_fixed_scripts_unchanged_and_gets_the_expected_status_words() {
    in_each_reader(&["--open", "--open --profile t0"], |sandbox, reader, _| {
        let is_t0 = !sandbox.has_extended_apdus();
        sandbox.ok("vsrm lab snapshot new");
        for file in sandbox
            .ok(if is_t0 { "ls \"$ROOT\"/apdu-scripts/09*" } else { "ls \"$ROOT\"/apdu-scripts/0[1-7]*" })
            .out
            .lines()
        {
            sandbox.ok("vsrm lab eject");
            wait(sandbox, reader, "--empty");
            sandbox.ok("vsrm lab restore new; vsrm lab insert");
            wait(sandbox, reader, "");
            let theirs = sandbox.ok(&format!("scriptor -r '{reader}' '{file}'")).out.replace(" \n", " ");
            let ours = sandbox.ok(&format!("vsrm script --fresh '{file}'")).out;
            let pairs = |output: &str| {
                output.match_indices(" : ").map(|(at, _)| output[at - 5..at].to_owned()).collect::<Vec<_>>()
            };
            assert!(pairs(&theirs) == pairs(&ours), "{file}:\n{theirs}");
            assert!(pairs(&ours).len() > 5, "{file}:\n{theirs}");
        }
    });
}

#[test]
fn opensc_and_pcsc_scan_see_the_card_and_its_own_atr() {
    in_each_reader(&["--open --atr 3B828001414200", "--open --profile t0"], |sandbox, reader, _| {
        let atr = if sandbox.has_extended_apdus() { "3b:82:80:01:41:42:00" } else { "3b:0a:80:73" };
        sandbox
            .ok(&format!(
                "opensc-tool -r '{reader}' -a; opensc-tool -r '{reader}' -c default -s {SELECT} -s 8020000000"
            ))
            .shows(atr)
            .shows("SW1=0x90")
            .shows("6F 1E 84 08");
        sandbox.start("stdbuf -oL pcsc_scan -n", &atr.replace(':', " ").to_uppercase());
    });
}

#[test]
fn the_largest_apdus_pass_and_our_driver_says_so() {
    in_each_reader(&["--open"], |sandbox, reader, _| {
        let said = pyscard(
            sandbox,
            reader,
            "response = send('00840000000000')[1]\nprint(len(response) // 2, response[-4:])",
        );
        // A frame of vpcd is three bytes short of the longest response, so the rest waits for GET RESPONSE.
        assert_eq!(said, if reader == OWN { "65538 9000\n" } else { "65535 6103\n" });
        if reader == OWN {
            sandbox.ok(&format!("vsrm script -q --reader '{OWN}' \"$ROOT\"/apdu-scripts/08*"));
            let properties = "from smartcard.System import readers\nfrom smartcard.pcsc.PCSCPart10 import *\nconnection = readers()[[str(r) for r in readers()].index(reader)].createConnection()\nconnection.connect()\nprint(getTlvProperties(connection)['PCSCv2_PART10_PROPERTY_dwMaxAPDUDataSize'], SCardGetAttrib(card, SCARD_ATTR_ATR_STRING)[1][0])";
            assert_eq!(pyscard(sandbox, OWN, properties), "65535 59\n");
        }
    });
}

#[test]
fn the_agent_gets_over_a_tear_a_reset_and_a_restarted_pcscd_and_pays_once() {
    use srm_client::{Action, Agent, Options};
    in_each_reader(&[""], |sandbox, reader, service| {
        sandbox.install_count(9, "");
        let mut agent = Agent::new(
            srm_lab::Home::new(sandbox.path("home")).device("default").unwrap(),
            Options::default(),
        )
        .unwrap();
        agent.connect(srm_client::transport::Pcsc::new(reader).unwrap()).unwrap();
        let mut play = || agent.consume(&SONG.into(), Action::Play, 0).map(drop);
        for tear in ["--before-write 1", "--after-write 1"] {
            sandbox.ok(&format!("vsrm lab tear {tear}"));
            play().unwrap();
        }
        sandbox.ok(&format!("echo reset | scriptor -r '{reader}'"));
        play().unwrap();
        *service = None;
        assert!(play().is_err());
        *service = Some(pcscd(sandbox, 1, "/dev/null:0x8C7B"));
        wait(sandbox, reader, "");
        play().unwrap();
        assert_eq!(sandbox.remaining(""), [("card".into(), 5)]);
    });
}

#[test]
fn our_driver_has_sixteen_slots_real_errors_and_an_empty_reader_without_the_daemon() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        sandbox.ok("vsrm card create default --open --atr 3B80800101; vsrm card create last --open");
        let _service = pcscd(&sandbox, 16, "");
        assert_eq!(sandbox.ok("vsrm reader list").out.lines().count(), 16);
        sandbox.fails(1, "card-absent", &format!("vsrm list --reader '{OWN}'"));
        let daemon = sandbox.serve("");
        sandbox.ok("vsrm lab insert --card last --slot 15");
        wait(&sandbox, "vsrm 00 0F", "");
        assert_eq!(
            sandbox.ok("vsrm card info --reader '00 0F' --json").json()["info"]["id"],
            sandbox.ok("vsrm card info --card last --json").json()["info"]["id"]
        );

        // The ATR offers both protocols, and the card behaves as the one that was chosen.
        let chosen = format!(
            "print(send('{SELECT}')[1][-4:])\n_, protocol = SCardReconnect(card, SCARD_SHARE_SHARED, 1, SCARD_RESET_CARD)\nprint(send('{SELECT}')[1])"
        );
        assert_eq!(pyscard(&sandbox, OWN, &chosen), "9000\n6120\n");
        for (control, error) in
            [("tear --after-apdu 1", "0x8010000c"), ("fault --delay 60000 --occurrence 1", "0x80100016")]
        {
            sandbox.ok("vsrm lab eject");
            wait(&sandbox, OWN, "--empty");
            sandbox.ok(&format!("vsrm lab insert; vsrm lab {control}"));
            wait(&sandbox, OWN, "");
            assert_eq!(pyscard(&sandbox, OWN, "print(hex(send('0084000008')[0]))").trim(), error);
        }
        daemon.stop(Signal::KILL);
        wait(&sandbox, OWN, "--empty");
        let _daemon = sandbox.serve("");
        wait(&sandbox, OWN, "");
        sandbox.ok(&format!("vsrm list --reader '{OWN}'"));
    });
}

#[test]
fn the_daemon_says_why_it_waits_for_vpcd_and_can_be_dialled_too() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        for (flag, device_name) in [("--vpcd", "/dev/null:0x8C7B"), ("--vpcd-listen", "127.0.0.1:0x8C7B")] {
            let mut daemon = sandbox.serve(&format!("{flag} --memory --slot a,b"));
            if flag == "--vpcd" && !daemon.said.contains("Is pcscd running") {
                daemon.wait_for("Is pcscd running");
            }
            assert_eq!(daemon.said.contains("aborts pcscd"), flag == "--vpcd-listen");
            let service = pcscd(&sandbox, 1, device_name);
            for reader in [VPCD, "Virtual PCD 00 01"] {
                wait(&sandbox, reader, "");
                sandbox.ok(&format!("vsrm list --reader '{reader}'"));
            }
            drop(service);
        }
    });
}

#[test]
fn the_card_takes_power_events_in_any_order_and_frames_in_any_pieces() {
    use std::io::{Read, Write};
    let sandbox = Sandbox::new();
    let vpcd = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let _daemon = sandbox.serve(&format!("--memory --open --trace t --vpcd {}", vpcd.local_addr().unwrap()));
    let mut stream = vpcd.accept().unwrap().0;
    let mut random = srm_core::Random::insecure_seeded(1);
    stream.set_nodelay(true).unwrap();
    for _ in 0..100 {
        let events = random.array::<3>().map(|byte| [0, 1, byte % 3]).concat();
        let frames = [&events[..], &[0, 1, 4, 0, 5, 0, 0x84, 0, 0, 1]].concat();
        frames
            .chunks(usize::from(random.array::<1>()[0] % 20 + 1))
            .for_each(|piece| stream.write_all(piece).unwrap());
        let mut answers = [0; 2 + 17 + 2 + 3];
        stream.read_exact(&mut answers).unwrap();
        assert_eq!(
            (&answers[..3], &answers[19..21], &answers[22..]),
            (&[0, 17, 0x3B][..], &[0, 3][..], &[0x90, 0][..])
        );
    }
    let trace = sandbox.ok("vsrm trace t --json").json();
    assert!(
        trace["exchanges"]
            .as_array()
            .unwrap()
            .iter()
            .all(|exchange| exchange["command"] == "RESET" || exchange["command"] == "GET CHALLENGE")
    );
}

#[test]
fn the_bridge_offers_the_readers_card_to_racing_socket_clients() {
    in_each_reader(&["", "--profile t0"], |sandbox, reader, _| {
        let _bridge = sandbox.start(&format!("vsrm bridge --reader '{reader}'"), "ready");
        sandbox.install_count(3, "--connect home/bridge.sock");
        assert_eq!(
            sandbox.race(6, &format!("vsrm use {SONG} --connect home/bridge.sock")),
            [[0; 3], [3; 3]].concat()
        );
    });
}

#[test]
fn extended_apdus_go_through_a_reader_that_takes_them() {
    in_each_reader(&["--open"], |sandbox, reader, _| {
        assert_eq!(
            sandbox.passed_and_skipped(0, &format!("vsrm check card --reader '{reader}' --case extended")),
            [1, 0]
        );
        sandbox.install_count(1, &format!("--reader '{reader}' --trace t"));
        // Only our driver says that it carries them.
        assert_eq!(sandbox.ok("vsrm trace t --bytes").out.contains(">> 80 30 00 00 00 00"), reader == OWN);
    });
}

#[test]
fn the_first_commands_of_the_manual_select_the_card() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let _daemon = sandbox.serve("");
        let _service = pcscd(&sandbox, 1, "");
        wait(&sandbox, OWN, "");
        let lines = blocks("docs/pcsc.md", "sh").concat();
        let opensc = lines.lines().find(|line| line.starts_with("opensc-tool")).unwrap();
        sandbox.ok(opensc).shows("SW1=0x90, SW2=0x00");
        sandbox.write("first.py", &blocks("docs/pcsc.md", "python")[0]);
        assert_eq!(sandbox.ok(&format!("{PYTHON} first.py")).out, "90 00\n");
    });
}
