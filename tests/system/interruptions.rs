//! Signals, full disks and torn files, and what a command says of them.

use rustix::process::Signal;

use crate::sandbox::*;

#[test]
fn a_signal_leaves_no_temporary_output_and_one_that_is_ignored_stays_so() {
    let sandbox = Sandbox::new();
    sandbox.install_count(3, "");
    sandbox.ok(&format!(
        "mkdir o; vsrm dcf pack song.rel.xml --cid {SONG} --key {KEY} -o m.odf; vsrm lab lock counted"
    ));
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let (play, _) = sandbox.start("env --default-signal vsrm play m.odf -o o/film --wait 1h", "waiting");
        assert_eq!(sandbox.ok("ls -A o | wc -l").out, "1\n");
        assert_eq!(play.stop(signal).0, None);
        assert_eq!(sandbox.ok("ls -A o").out, "");
    }
    let (play, _) = sandbox.start("nohup vsrm play m.odf -o o/film --wait 1h", "waiting");
    sandbox.ok(&format!("kill -HUP {}; vsrm card unlock", play.id()));
    assert_eq!(play.exit_code(), Some(0));
}

#[test]
fn a_signal_stops_a_watcher_whose_reader_has_stalled() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("--memory --open");
    let stalled = "mkfifo f; vsrm watch --bytes > f 2>&1 & exec 7< f; read -r _ <&7
         printf '00840000FF\\n%.0s' $(seq 500) | vsrm script -q
         kill $!; timeout 60 tail --pid $! -f /dev/null; echo ended";
    sandbox.ok(stalled).shows("ended");
}

#[test]
fn a_trace_stays_readable_around_a_torn_record_and_can_be_added_to() {
    let sandbox = Sandbox::new();
    sandbox.ok("printf '0084000001\\n0084000002\\n0084000003' | vsrm script --fresh --trace t");
    let whole = sandbox.text("t");
    let lines: Vec<_> = whole.lines().collect();
    for cut in [1, 5, 40, lines[2].len() - 1] {
        for glue in ["", "\n", "\0\0\0"] {
            sandbox.write(
                "torn",
                format!("{}\n{}\n{}{glue}{}\n", lines[0], lines[1], &lines[2][..cut], lines[3]),
            );
            let shown = sandbox.ok("vsrm trace torn").shows("line 3");
            assert_eq!(shown.out.matches("GET CHALLENGE").count(), 2);
        }
    }
    sandbox.ok("truncate -s -9 t; echo 0084000004 | vsrm script --fresh --trace t");
    assert_eq!(sandbox.ok("vsrm trace t").out.matches("GET CHALLENGE").count(), 3);
}

#[test]
fn a_replay_sends_nothing_if_a_pin_or_a_key_is_hidden() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("--memory --open");
    sandbox.ok("printf '0084000001\\n002000810431323334' | vsrm script --connect home/vsrm.sock --trace pin");
    sandbox.install_count(1, "--trace key");
    sandbox.ok("vsrm lab clear");
    for (trace, command) in [("pin", "VERIFY"), ("key", "INSTALL")] {
        sandbox
            .exits(1, &format!("vsrm --home other trace replay {trace} --connect home/vsrm.sock"))
            .shows(command);
    }
    assert_eq!(sandbox.ok("vsrm lab status --json").json()["apdus"], 0);
    sandbox.ok("vsrm trace replay pin; vsrm --home other trace replay key --fresh").says("keys of zeros");
}

#[test]
fn a_sweep_says_when_its_trace_has_missed_exchanges() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create --open; printf '00840000000000\\n%.0s' $(seq 300) > long.apdu");
    sandbox
        .ok("vsrm lab sweep --exec 'vsrm script -q long.apdu' --cut card:before-apdu-1")
        .says("exchanges, so only the card's state was judged");
}

#[test]
fn rights_that_reached_the_card_are_reported_as_installed_though_the_device_cannot_record_it() {
    for ids in ["a", "a b c"] {
        let sandbox = Sandbox::new();
        sandbox.ok(&format!("vsrm device show; for id in {ids}; do vsrm issue cid:$id --id $id --play --count 1 -o $id.r; done"));
        let device = rusqlite::Connection::open(sandbox.path("home/devices/default.db")).unwrap();
        device
            .execute_batch("CREATE TRIGGER full BEFORE DELETE ON notes BEGIN SELECT RAISE(FAIL, 'full'); END")
            .unwrap();
        let answer = sandbox.ok("vsrm install *.r --json").says("could not record").json();
        assert_eq!(answer["installed"].as_array().unwrap().len(), ids.split(' ').count());
        device.execute_batch("DROP TRIGGER full").unwrap();
        assert_eq!(sandbox.remaining("").len(), ids.split(' ').count());
        assert_eq!(sandbox.answer(0, "vsrm list --on device")["pending"], serde_json::json!([]));
    }
}

#[test]
fn inserting_a_card_that_has_no_slot_says_that_no_reader_has_it() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create b --open; vsrm card create default --open");
    let _daemon = sandbox.serve("");
    sandbox
        .ok("vsrm lab insert --card b; vsrm lab status --card b")
        .says("no reader has it")
        .says("in no reader's slot");
    assert_eq!(
        sandbox.ok("vsrm lab insert --card b --slot 0; vsrm lab insert --card b").out,
        "The card is in\n".repeat(2)
    );
}

#[test]
fn a_fault_on_an_answer_that_is_never_fetched_hits_no_other_command() {
    let sandbox = Sandbox::new();
    let script = "#!card t0\n#!lab fault --corrupt --command select\n00A4040008F053524D45534601\n#= 6120\n8018000014{20*01}\n#= 9000";
    sandbox.write("s.apdu", script);
    sandbox.ok("vsrm script --fresh s.apdu");
}
