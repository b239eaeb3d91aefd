//! Data that a released version stored must open whole. These files are never made again; see their README.

use crate::sandbox::*;

fn version_1() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.ok("cp -r \"$ROOT\"/tests/stored/v1 home");
    sandbox
}

#[test]
fn a_card_and_a_device_of_version_1_keep_their_rights_journal_and_history() {
    let sandbox = version_1();
    let vsrm = |code, words: &str| sandbox.exits(code, &format!("vsrm --at 2030-01-02 {words}"));
    vsrm(0, "list --on device").says("unfinished: move to card of moving").says("disabled while it moves");
    vsrm(0, "use cid:moving").says("on the card (unverified): 3 of 4 plays left");
    vsrm(0, &format!("use {SONG} --show-key")).says("1 of 3 plays left, interval until 2030-01-08").says(KEY);
    vsrm(0, "use cid:film --for 10m").says("on the device (verified): 20 min of 1 h left, only for IMSI:1");
    vsrm(0, "device show").says("domains: family-001").says("1 broadcast registration");
    sandbox
        .exits(
            3,
            "vsrm issue cid:gone --id gone --play --count 1 -o gone.xml; vsrm install gone.xml --to device",
        )
        .says("refill");
    sandbox.exits(3, "vsrm device forget gone; vsrm install gone.xml").says("refill");
}

#[test]
fn a_snapshot_an_image_a_trace_and_a_group_of_version_1_open() {
    let sandbox = version_1();
    sandbox.ok("vsrm lab import home/card.json copy; vsrm list --card copy").says("2 of 3 plays left");
    sandbox.ok("vsrm trace home/run.trace --show-keys").says("-> 2 of 3 plays left").says(KEY);
    sandbox.ok("vsrm trace replay home/run.trace --fresh").says("0 differences");
    sandbox.ok("vsrm bcast issue tv 0102030405060708090a0b0c --exclude 1 --play -o - | vsrm install - --to device").says("verified");
    sandbox.ok("vsrm lab restore installed; vsrm list --on card").says("3 of 3 plays left");
}

#[test]
fn a_card_and_a_device_of_version_2_keep_their_rights_issuer_and_journal() {
    let sandbox = Sandbox::new();
    sandbox.ok("cp -r \"$ROOT\"/tests/stored/v2 home");
    sandbox
        .ok("vsrm card list")
        .says("near: attached, at unix:/run/far/vsrm.sock")
        .says("far: attached, at tcp:127.0.0.1:7816 (card real)");
    sandbox.ok("vsrm list --on device").says("unfinished: move to card of moving");
    sandbox.ok("vsrm use cid:moving").says("on the card (unverified): 3 of 4 plays left");
    sandbox.ok("vsrm device create b; vsrm move parent --to device --device b");
    sandbox
        .ok("vsrm issue cid:k --parent cid:p --protect --device b | vsrm install - --to device --device b");
    sandbox.ok("vsrm use cid:k --device b").says("3 of 5 plays left");
    sandbox
        .exits(3, "vsrm issue cid:gone --id gone --play --count 1 | vsrm install - --device b")
        .says("refill");
    sandbox.ok("vsrm lab restore installed; vsrm list --on card").says("5 of 5 plays left");
}
