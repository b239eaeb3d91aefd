use crate::sandbox::*;

#[test]
fn a_fault_on_an_answer_reaches_its_data_under_t0() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create --profile t0");
    sandbox.install_count(5, "");
    let _daemon = sandbox.serve("");
    for effect in ["--corrupt", "--truncate 5"] {
        sandbox.ok(&format!("vsrm lab clear; vsrm lab fault {effect} --command consume"));
        sandbox.exits(1, &format!("vsrm use {SONG}")).says("may have been charged");
    }
    assert_eq!(sandbox.remaining(""), [("card".into(), 3)]);
}

#[test]
fn a_running_card_can_be_ejected_torn_and_given_faults() {
    let sandbox = Sandbox::new();
    sandbox.exits(1, "vsrm lab eject").shows("vsrm serve");
    let _daemon = sandbox.serve("");
    let play = format!("vsrm use {SONG}");
    sandbox.install_count(9, "");
    sandbox.fails(1, "card-absent", &format!("vsrm lab eject; {play}"));
    sandbox.leaves("8", &format!("vsrm lab insert; vsrm lab tear --after-write 1; {play}"));
    assert_eq!(sandbox.answer(0, "vsrm lab status")["torn"], true);
    sandbox.exits(1, &format!("vsrm lab tear --before-write 1 --stay-out; {play}"));
    sandbox.leaves(
        "7",
        &format!("vsrm lab insert; vsrm lab fault --drop --command consume --occurrence 1; {play}"),
    );
    sandbox.fails(1, "card-full", "vsrm lab fault --full; vsrm install song.rel.xml");
    sandbox.ok("vsrm lab clear; vsrm install song.rel.xml");
    let challenge =
        || sandbox.ok("vsrm lab seed 1 >&2; echo 0084000008 | vsrm script").says("for tests only").out;
    assert_eq!(challenge(), challenge());
}

#[test]
fn snapshots_and_exports_bring_back_a_state() {
    let sandbox = Sandbox::new();
    let daemon = sandbox.serve("");
    sandbox.install_count(9, "");
    sandbox.ok(&format!("vsrm lab snapshot 'a b'; vsrm use {SONG}; vsrm lab export -o card.json; vsrm use {SONG}; vsrm lab restore 'a b'; vsrm lab import card.json copy"));
    assert_eq!(
        [sandbox.remaining(""), sandbox.remaining("--card copy")],
        [[("card".into(), 9)], [("card".into(), 8)]]
    );
    drop(daemon);
    sandbox.leaves("9", &format!("vsrm use {SONG}; vsrm lab restore 'a b'; vsrm list"));
    sandbox.ok("vsrm lab snapshot 'a b' --delete");
    sandbox.exits(1, "vsrm lab restore 'a b'").shows("a b");
}

#[test]
fn the_sweep_ends_with_a_table_and_can_run_one_cut() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm lab sweep --scenario remove --open").says("swept").says("two cuts");
    let swept = sandbox
        .answer(0, "vsrm lab sweep --scenario move-to-card --cut card:after-write-1,agent:before-write-1");
    let [run] = &swept["runs"].as_array().unwrap()[..] else { panic!("{swept}") };
    assert_eq!(run["cuts"], serde_json::json!(["card:after-write-1", "agent:before-write-1"]));
    assert_eq!(run["after_recovery"], "4 left on the card");
    sandbox.exits(1, "vsrm lab sweep --scenario remove --cut card:after-write-9").says("never reaches");
}

#[test]
fn a_sweep_of_another_program_passes_a_sound_one_and_catches_a_blind_one() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create default --open");
    sandbox.install_count(5, "");
    let check = "--recover 'vsrm list' --check \"vsrm list | grep -E '[45] of 5'\"";
    sandbox
        .ok(&format!("vsrm lab sweep --exec 'vsrm use {SONG}' {check}"))
        .shows("card:after-write-1")
        .says("4 of 5");

    sandbox.write("play.apdu", format!("#> 00A40400 F053524D45534601\n#> 80460000 {{new}} 00000001 10 {{@2030-01-01}} 00000000 {{\"{SONG}\"}} 00 00\n#= * 90 00"));
    let failed = sandbox.exits(1, &format!("vsrm lab sweep --bounce --exec 'vsrm script play.apdu || vsrm script play.apdu' {check} --json")).json();
    assert_eq!(failed["failed"], 2);
    assert_eq!(sandbox.answer(1, failed["reproduce"][0].as_str().unwrap())["failed"], 1);
    sandbox.exits(1, "vsrm lab sweep --exec 'sleep 600' --timeout 0s").says("did not end in time");
    assert_eq!(sandbox.remaining(""), [("card".into(), 5)]);
}
