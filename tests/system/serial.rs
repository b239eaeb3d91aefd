//! The card on a serial line, driven by pcscd and libccid's `libccidtwin.so`.

use std::io::{Read, Write};

use rustix::process::Signal;

use crate::pcsc::{pyscard, start_pcscd, wait};
use crate::sandbox::*;

pub(crate) const TWIN: &str = "Twin 00 00";
const CHALLENGE: &str = "print(send('0084000008')[0])";

pub(crate) fn twin_pcscd(sandbox: &Sandbox, line: &str) -> Process {
    let library = "/usr/lib/pcsc/drivers/serial/libccidtwin.so";
    sandbox.ok(&format!("ls {library}; mkdir -p conf"));
    let device = sandbox.path(line);
    sandbox.write(
        "conf/twin",
        format!("FRIENDLYNAME \"Twin\"\nDEVICENAME {}\nLIBPATH {library}\n", device.display()),
    );
    start_pcscd(sandbox)
}

/// Runs `body` with each card on the line.
fn on_the_line(cards: &[&str], body: impl Fn(&Sandbox)) {
    in_namespaces(|| {
        for card in cards {
            let sandbox = Sandbox::new();
            sandbox.ok(&format!("vsrm card create default {card}"));
            let _daemon = sandbox.serve("--serial line --trace t");
            let _service = twin_pcscd(&sandbox, "line");
            wait(&sandbox, TWIN, "");
            body(&sandbox);
        }
    });
}

/// The exhaustive run takes all the cases.
fn check_card(sandbox: &Sandbox) {
    let is_exhaustive = std::env::var_os("VSRM_EVERY_CASE").is_some();
    let cases = if is_exhaustive { "" } else { "--shard 1/4" };
    let [passed, _] = sandbox.passed_and_skipped(0, &format!("vsrm check card --reader '{TWIN}' {cases}"));
    assert_ne!(passed, 0);
}

#[test]
fn the_card_suite_passes_on_t0_t1_and_secure_cards() {
    on_the_line(&["--open --profile t0", "--open", ""], check_card);
}

#[test]
fn the_card_suite_passes_while_blocks_are_corrupted() {
    on_the_line(&[""], |sandbox| {
        sandbox
            .ok("vsrm lab fault --corrupt-block --probability 0.2; vsrm lab fault --wtx 3 --probability 0.1 --seed 1");
        check_card(sandbox);
        sandbox
            .ok("vsrm trace t")
            .says("injected: corrupt a T=1 block")
            .says("injected: send S(WTX request) 3 times");
    });
}

/// They have a faster TA1 and both protocols, so that PPS comes; a CRC; and an IFSC of 16.
#[test]
fn pps_a_crc_and_small_blocks_carry_the_longest_apdus() {
    on_the_line(
        &["--open --atr 3B9096800187", "--open --atr 3B8081410141", "--open --atr 3B8081111000"],
        |sandbox| {
            let longest = "print(len(send('00840000000000')[1]) // 2, send('00A4040000FFFF' + '00' * 65535 + '0000')[1])";
            assert_eq!(pyscard(sandbox, TWIN, longest), "65538 6a82\n");
        },
    );
}

#[test]
fn the_agent_pays_once_through_a_lost_block_a_lost_reply_a_slow_card_and_a_tear() {
    on_the_line(&["", "--open --profile t0"], |sandbox| {
        let has_blocks = sandbox.has_extended_apdus();
        let mut controls = vec!["fault --drop --command consume --occurrence 1", "tear --after-write 1"];
        if has_blocks {
            controls.push("fault --lose-block --command consume --occurrence 1");
        } else {
            sandbox.exits(1, "vsrm lab fault --lose-block").shows("T=0");
        }
        sandbox.install_count(9, "");
        for control in &controls {
            sandbox.ok(&format!("vsrm lab {control}; vsrm use {SONG} --reader '{TWIN}'"));
            assert_eq!(sandbox.ok("vsrm lab status --json").json()["unfired"], serde_json::json!([]));
        }
        assert_eq!(sandbox.remaining(""), [("card".into(), 9 - controls.len() as u64)]);
        // libccid gives up sooner, unless it is asked for time.
        sandbox.ok("vsrm lab fault --delay 6s --occurrence 1");
        assert_eq!(pyscard(sandbox, TWIN, CHALLENGE), "0\n");
    });
}

#[test]
fn a_host_may_restart_and_the_line_may_be_a_terminal_that_exists() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let _cable =
            sandbox.start("socat -d -d pty,link=near,rawer pty,link=far,rawer", "starting data transfer");
        for (ours, theirs) in [("line", "line"), ("near", "far")] {
            let daemon = sandbox.serve(&format!("--memory --open --serial {ours}"));
            for _ in 0..2 {
                let _service = twin_pcscd(&sandbox, theirs);
                wait(&sandbox, TWIN, "");
                sandbox.ok("vsrm lab eject");
                wait(&sandbox, TWIN, "--empty");
                sandbox.ok("vsrm lab insert");
                wait(&sandbox, TWIN, "");
                assert_eq!(pyscard(&sandbox, TWIN, CHALLENGE), "0\n");
                sandbox.ok("rm /run/pcscd/*");
            }
            assert_eq!(daemon.stop(Signal::TERM).0, Some(0));
        }
        sandbox.ok("test ! -L line; test -c near");
    });
}

#[test]
fn a_bridge_puts_its_card_on_the_line() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        sandbox.ok("vsrm card create default --atr 3B80800101");
        let _daemon = sandbox.serve("");
        let _bridge = sandbox.start("vsrm bridge --connect home/vsrm.sock --serial line", "ready on");
        let _service = twin_pcscd(&sandbox, "line");
        wait(&sandbox, TWIN, "");
        sandbox.install_count(2, &format!("--reader '{TWIN}'"));
        sandbox.ok(&format!("vsrm lab tear --after-write 1; vsrm use {SONG} --reader '{TWIN}'"));
        assert_eq!(sandbox.remaining(""), [("card".into(), 1)]);
    });
}

#[test]
fn only_a_stale_link_of_our_own_is_replaced() {
    let sandbox = Sandbox::new();
    sandbox.write("notes", "mine");
    for path in ["notes", "/dev/null", "."] {
        sandbox.exits(1, &format!("vsrm serve --memory --open --serial {path}")).says("no terminal");
    }
    assert_eq!(sandbox.text("notes"), "mine");
    let daemon = sandbox.serve("--memory --open --serial line");
    sandbox.exits(1, "vsrm --home other serve --memory --open --serial line").says("another vsrm");
    daemon.stop(Signal::KILL);
    assert!(sandbox.serve("--memory --open --serial line").said.contains("stale link"));
    let _daemon = sandbox.serve("--memory --open");
    sandbox.exits(1, "vsrm lab fault --wtx 5").shows("--serial");
}

#[test]
fn noise_and_wrong_frames_are_refused_and_the_next_frame_is_answered() {
    use std::os::unix::fs::OpenOptionsExt;
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("--memory --open --serial line");
    let flags = rustix::fs::OFlags::NOCTTY.bits().cast_signed();
    let mut line = std::fs::File::options()
        .read(true)
        .write(true)
        .custom_flags(flags)
        .open(sandbox.path("line"))
        .unwrap();
    let status = "03066500000000000700000067";
    let sent = format!("FFFF0300 03066500000000000700000000 03066FFFFFFF7F {status}");
    line.write_all(&hex::decode(sent.replace(' ', "")).unwrap()).unwrap();
    let expected = format!("031516031516{status}03068100000000000701000082");
    let mut answer = vec![0; expected.len() / 2];
    line.read_exact(&mut answer).unwrap();
    assert_eq!(hex::encode_upper(answer), expected);
}

#[test]
fn a_host_that_restarts_in_the_middle_of_a_slow_command_gets_its_reader_and_not_the_old_answer() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        sandbox.ok("vsrm card create default --open --profile t0");
        let mut daemon = sandbox.serve("--serial line");
        let service = twin_pcscd(&sandbox, "line");
        wait(&sandbox, TWIN, "");
        sandbox.ok("vsrm lab fault --delay 1h --occurrence 1; echo 0084000008 > slow.apdu");
        let _program =
            sandbox.start("sh -c 'echo started; exec vsrm script slow.apdu --reader Twin'", "started");
        daemon.wait_for("injected fault");
        drop(service);
        sandbox.ok("rm /run/pcscd/*");
        let _service = twin_pcscd(&sandbox, "line");
        wait(&sandbox, TWIN, "");
        assert_eq!(pyscard(&sandbox, TWIN, "print(len(send('0084000002')[1]))"), "8\n");
    });
}

#[test]
fn libccid_passes_the_group_link() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let check = format!(
            "vsrm check agent --open --session --serial line --case link --require link --timeout 2m \
             --setup 'echo > set-up' --exec \"vsrm agent --reader '{TWIN}'\""
        );
        sandbox.write("check", format!("echo starting; exec {check}"));
        let (mut suite, _) = sandbox.start("sh check", "starting");
        sandbox.ok("timeout 100 sh -c 'until [ -e set-up ]; do sleep 0.05; done'");
        let _service = twin_pcscd(&sandbox, "line");
        suite.wait_for(" failed, ");
        let said = suite.said.clone();
        assert_eq!(suite.exit_code(), Some(0), "{said}");
    });
}

/// Arms a slow card for a program that asks for long answers, and returns once the card has had some of its commands.
pub(crate) fn at_a_random_moment(
    sandbox: &Sandbox,
    daemon: &mut Process,
    seed: u64,
    start_program: impl FnOnce(),
) {
    let [delay, commands] = srm_core::Random::insecure_seeded(seed).array();
    let delay = [1, 20, 300, 700, 1500][usize::from(delay % 5)];
    sandbox.ok(&format!("vsrm lab fault --delay {delay} --header '00 84'"));
    start_program();
    for _ in 0..=commands % 3 {
        daemon.wait_for(&format!("delay by {delay} ms"));
    }
}

/// A script of long answers, as `printf` takes it.
pub(crate) const LONG_ANSWERS: &str = r"008400000003E8\n008400000003E8\n008400000003E8\n008400000003E8\n";

pub(crate) fn kills() -> u64 {
    if std::env::var_os("VSRM_EVERY_CASE").is_some() { 40 } else { 8 }
}

#[test]
fn the_reader_comes_back_whenever_pcscd_is_killed() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let mut daemon = sandbox.serve("--memory --open --serial line");
        sandbox.ok(&format!("printf '{LONG_ANSWERS}' > long.apdu"));
        for seed in 0..=kills() {
            let service = twin_pcscd(&sandbox, "line");
            wait(&sandbox, TWIN, "");
            assert_eq!(pyscard(&sandbox, TWIN, "print(len(send('0084000002')[1]))"), "8\n", "seed {seed}");
            daemon.skip_output();
            let mut program = None;
            at_a_random_moment(&sandbox, &mut daemon, seed, || {
                let line = "sh -c 'echo started; exec vsrm script -q long.apdu --reader Twin'";
                program = Some(sandbox.start(line, "started"));
            });
            drop((service, program));
            sandbox.ok("rm /run/pcscd/*; vsrm lab clear");
        }
    });
}
