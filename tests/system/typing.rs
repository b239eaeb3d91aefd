//! What people type, and what they see while they wait.

use crate::sandbox::*;

#[test]
fn dates_and_durations_are_taken_as_typed_and_written_as_xml_schema_has_them() {
    let sandbox = Sandbox::new();
    sandbox
        .ok("vsrm issue cid:a --play --at 2040/01/05 --from -1.5h --until +2d --interval '2 weeks' --timed-count 2 --timer 2min").shows(">2040-01-04T22:30:00").shows(">2040-01-07T00:00:00").shows(">P14D<").shows("timer=\"120\"");
    sandbox.exits(2, "vsrm issue cid:a --play --until 01/05/2040").says("ambiguous");
    sandbox
        .ok("vsrm issue cid:a --play --from 2040-1-5 --until 2039-1-5 -o backwards")
        .says("before the start");
    sandbox.ok("vsrm install backwards").says("before the start");
    let _daemon = sandbox.serve("");
    sandbox.ok("vsrm lab fault --delay 1.5s --command Consume").shows("1500");
}

#[test]
fn named_values_have_no_letter_case_and_show_is_info() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm issue cid:a --id r --display --export COPY --system tv | vsrm install - --to Device");
    sandbox.ok("vsrm use cid:a --action DISPLAY; vsrm list").shows("export-copy");
    let sweep = sandbox.ok("vsrm lab sweep --scenario REMOVE --cut Card:After-Write-1 --json").json();
    assert_eq!(sweep["runs"].as_array().unwrap().len(), 1);
    sandbox.ok("vsrm generate completions BASH");
    for noun in ["card", "device"] {
        assert_eq!(
            sandbox.ok(&format!("vsrm {noun} show")).out,
            sandbox.ok(&format!("vsrm {noun} info")).out
        );
    }
}

#[test]
fn a_near_miss_of_an_id_suggests_the_right_one_and_a_far_one_nothing() {
    let sandbox = Sandbox::new();
    sandbox.install_count(3, "");
    for (line, meant) in [
        ("use cid:snog@example.com", SONG),
        ("use song@example.com", SONG),
        ("use counted", SONG),
        ("remove Countde", "counted"),
        ("move cid:song@example.com --to device", "counted"),
    ] {
        sandbox.exits(3, &format!("vsrm {line}")).says(&format!("did you mean {meant}?"));
    }
    for words in ["list --device defualt", "card delete defalt"] {
        sandbox.exits(1, &format!("vsrm {words}")).says("did you mean default?");
    }
    sandbox.ok("vsrm list cid:song").says("did you mean");
    assert!(!sandbox.exits(3, "vsrm use cid:film").err.contains("did you mean"));
    assert_eq!(sandbox.remaining(""), [("card".into(), 3)]);
}

#[test]
fn waiting_for_a_lock_and_packing_show_progress() {
    let sandbox = Sandbox::new();
    sandbox.install_count(3, "");
    sandbox.ok("vsrm lab lock counted; truncate -s 20M large");
    let (mut waiter, _) = sandbox.start(&format!("vsrm use {SONG} --wait 2min"), "waiting up to");
    sandbox.ok("vsrm card unlock");
    waiter.wait_for("2 of 3");
    sandbox
        .ok("TERM=xterm script -qec 'stty cols 80; vsrm dcf pack large -o large.odf' /dev/null")
        .shows("20.00 MiB");
}
